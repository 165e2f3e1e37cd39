package pgtest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	postgres "github.com/fergusstrange/embedded-postgres/v2"
)

// installDir returns the folder whose bin/ holds the PostgreSQL server, or "".
func installDir() string {
	if dir := os.Getenv("TENANTMIG_PG_DIR"); dir != "" {
		return dir
	}
	if path, err := exec.LookPath("postgres"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			return filepath.Dir(filepath.Dir(path))
		}
	}
	for _, pattern := range []string{"/usr/lib/postgresql/[1-9][0-9]", "/usr/pgsql-[1-9][0-9]", "/opt/homebrew/opt/postgresql@*"} {
		if found, _ := filepath.Glob(pattern + "/bin/postgres"); len(found) > 0 {
			return filepath.Dir(filepath.Dir(slices.Max(found)))
		}
	}
	return ""
}

// startEmbedded runs the installation in dir, or downloads one if dir is "".
func startEmbedded(ctx context.Context, dir string, settings map[string]string) (_ *Server, err error) {
	work, owner, err := workDir()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = os.RemoveAll(work)
		}
	}()
	config := postgres.DefaultConfig().Port(0).StartParameters(settings).
		Storage(postgres.Storage{WorkDir: work, DataDir: filepath.Join(work, "data")})
	if owner != nil {
		config = config.RunAs(*owner)
	}
	if dir != "" {
		if config, err = useInstalled(ctx, config, dir, work); err != nil {
			return nil, err
		}
	}
	pg := postgres.NewDatabase(config)
	if err := pg.Start(); err != nil {
		return nil, err
	}
	config = config.Port(pg.GetPort())
	return &Server{
		URL: pg.ConnectionURL(),
		restart: func() error {
			if err := pg.Close(); err != nil {
				return err
			}
			pg = postgres.NewDatabase(config)
			return pg.Start()
		},
		stop: func() error { return errors.Join(pg.Close(), os.RemoveAll(work)) },
	}, nil
}

// useInstalled points config at dir. The supervisor, which stops the server
// when its owner dies, is built from the module cache so that no network is needed.
func useInstalled(ctx context.Context, config postgres.Config, dir, work string) (postgres.Config, error) {
	out, err := exec.CommandContext(ctx, filepath.Join(dir, "bin", "postgres"), "--version").Output()
	if err != nil {
		return config, fmt.Errorf("%s holds no working bin/postgres: %w", dir, err)
	}
	version := regexp.MustCompile(`\d+\.\d+`).Find(out)
	supervisor := filepath.Join(work, "supervisor")
	build := exec.CommandContext(ctx, "go", "build", "-o", supervisor, "github.com/fergusstrange/embedded-postgres/v2/cmd/embedded-postgres")
	if out, err := build.CombinedOutput(); err != nil {
		return config, fmt.Errorf("build the PostgreSQL supervisor: %w\n%s", err, out)
	}
	return config.Provider(postgres.LocalProvider(dir)).Version(postgres.PostgresVersion(version)).Supervisor(supervisor), nil
}

// workDir makes a scratch folder for a server. Neither PostgreSQL nor PgBouncer
// runs as root, so for root it also returns the account that owns the folder.
func workDir() (string, *postgres.User, error) {
	if os.Geteuid() != 0 {
		dir, err := os.MkdirTemp("", "tenantmig-pg-")
		return dir, nil, err
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return "", nil, fmt.Errorf("find an account other than root to run the server: %w", err)
	}
	uid, uidErr := strconv.ParseUint(nobody.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(nobody.Gid, 10, 32)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return "", nil, err
	}
	// Root's TMPDIR may be closed to other accounts.
	dir, err := os.MkdirTemp("/tmp", "tenantmig-pg-")
	if err != nil {
		return "", nil, err
	}
	return dir, &postgres.User{UID: uint32(uid), GID: uint32(gid)}, os.Chown(dir, int(uid), int(gid))
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
