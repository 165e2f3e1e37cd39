package cli_test

import (
	"bufio"
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/cli"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// The test binary is the command too, so exit codes and signals are real.
func TestMain(m *testing.M) {
	if os.Getenv("TENANTMIG_TEST_COMMAND") != "" {
		os.Exit(cli.Main(tenantmig.Config{}, os.Args[1:]))
	}
	os.Exit(pgtest.Run(m))
}

// shell is a working folder and a database.
type shell struct {
	*pgtest.DB
	t   *testing.T
	dir string
}

func newShell(t *testing.T) *shell {
	t.Parallel()
	return &shell{pgtest.New(t), t, t.TempDir()}
}

func (s *shell) write(name, text string) {
	s.t.Helper()
	path := filepath.Join(s.dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		s.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		s.t.Fatal(err)
	}
}

func (s *shell) command(line string) *exec.Cmd {
	self, _ := os.Executable()
	cmd := exec.CommandContext(s.t.Context(), self, strings.Fields(line)...)
	cmd.Dir = s.dir
	cmd.Env = append(os.Environ(),
		"TENANTMIG_TEST_COMMAND=1",
		"TENANTMIG_ADMIN_TOKEN=",
		"DATABASE_URL="+s.URL,
		"GORACE=atexit_sleep_ms=0",
	)
	return cmd
}

// run checks a command's exit code and what it says. With --json, it also checks that the output is JSON alone.
func (s *shell) run(line string, code int, says ...string) string {
	s.t.Helper()
	var stdout, stderr strings.Builder
	cmd := s.command(line)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	_ = cmd.Run()
	all := stdout.String() + stderr.String()
	if got := cmd.ProcessState.ExitCode(); got != code {
		s.t.Fatalf("%s: exit %d, want %d\n%s", line, got, code, all)
	}
	for _, part := range says {
		if !strings.Contains(all, part) {
			s.t.Fatalf("%s: %q is missing from:\n%s", line, part, all)
		}
	}
	if strings.Contains(line, "--json") && !json.Valid([]byte(stdout.String())) {
		s.t.Fatalf("%s: not JSON:\n%s", line, stdout.String())
	}
	return all
}

const table = "-- +goose Up\nCREATE TABLE t (n int);\n-- +goose Down\nDROP TABLE t;\n"

func TestATenantStartsFromTheSnapshotThatTheCommandWrites(t *testing.T) {
	t.Parallel()
	s := &shell{pgtest.NewDumpable(t), t, t.TempDir()}
	s.Admin("ALTER ROLE " + s.Name + " CREATEDB")
	s.write("migrations/1_table.sql", table)
	s.write("migrations/snapshot.sql", "-- out of date")
	s.run("snapshot", 0, "tenantmig.snapshot", "Removed", "//go:embed migrations`")
	if _, err := os.Stat(filepath.Join(s.dir, "migrations", "snapshot.sql")); err == nil {
		t.Error("the old snapshot is left")
	}
	s.run("snapshot --json", 0, "tenantmig.snapshot")
	s.run("create a", 0, "version 1")
	s.run("drift", 0)
}

func TestAFleetsWholeLife(t *testing.T) {
	s := newShell(t)
	s.Admin("ALTER ROLE " + s.Name + " CREATEDB CREATEROLE")
	s.run("up", 1, "--dir", "tenantmig new")
	s.run("new Create table", 0, filepath.Join("migrations", "00001_create_table.sql"))
	s.write("migrations/00001_create_table.sql", table)
	s.run("check --json", 0)
	s.run("status", 1, "no tenantmig registry")
	s.run("create a b c d --json", 0, `"id": "d"`)
	s.run("new column --json", 0, "00002_column.sql")

	s.write("migrations/00002_column.sql", "-- +goose Up\nALTER TABLE typo ADD c int;\n")
	s.run("check", 1, "00002_column.sql", "error")
	s.run("up --dry-run", 0, "wave 1  a: 00002_column.sql", "4 tenants would be migrated")
	s.run("up --workers 1", 3, "3 tenants failed", "00002_column.sql:2", "42P01", "halted")
	s.run("up --json", 3, `"sqlstate": "42P01"`)
	s.run("status", 0, "4 behind version 2", "Halted:", "Failed")
	s.run("retry --json", 0, `"retried"`)

	s.write("migrations/00002_column.sql",
		"-- +goose Up\nALTER TABLE t ADD c int;\n-- +goose Down\nALTER TABLE t DROP c;\n")
	s.run("up", 0, "4 tenants; 0 failed")
	s.run("status a", 0, "version 2", "done")
	s.run("down --to 1", 2, "--yes")
	s.run("down --to 1 --yes --json", 0, `"migrated": 4`)
	s.run("up", 1, "paused", "resume")
	s.run("resume --json", 0)
	s.run("up --tenant a --json", 0, `"migrated": 1`)
	s.run("move a --json", 0, `"isolation": "database"`)
	s.run("move a --server typo", 1, "--server-url")
	s.run("drift --json", 0)
	schema := pgtest.Value[string](s.DB, "SELECT schema_name FROM global.tenant WHERE id = 'b'")
	s.Exec("ALTER TABLE " + schema + ".t ADD \"x\x1b[2J\" int")
	out := s.run("drift", 1, "1 tenant: b", `extra column t.x\x1b[2J`)
	if strings.Contains(out, "\x1b") {
		t.Fatal("an escape sequence reached the terminal")
	}
	s.write("migrations/00002_column.sql", "-- +goose Up\nALTER TABLE t ADD c int; -- edited\n")
	s.run("up", 1, "00002_column.sql was edited")
	s.run("repair --json", 0, "00002_column.sql")

	// These need no folder.
	s.dir = t.TempDir()
	for _, line := range []string{
		"status", "status b", "list", "suspend b", "unsuspend b", "pause", "resume", "retry",
		"set b --wave 0", "policy --soak 1m", "delete a --yes", "version",
	} {
		s.run(line+" --json", 0)
	}
	s.run("policy", 0, "soak for 1m0s")
	s.run("suspend a", 1, "no such tenant")
}

func TestMisuseExitsTwoAndShowsNoPassword(t *testing.T) {
	s := newShell(t)
	for _, line := range []string{
		"frobnicate", "up --nope", "up --workers 0", "up --to x", "create", "delete a", "down --yes",
		"adopt", "import", "import liquibase a b", "retry --at 2", "new !!!",
		"postgres://u:hunter2@127.0.0.1/db",
		"status --server-url postgres://u:hunter2@127.0.0.1/db?sslmode=disable",
	} {
		out := s.run(line, 2, "--help")
		if strings.Contains(out, "hunter2") {
			t.Errorf("%s shows the password:\n%s", line, out)
		}
	}
	s.run("completion bash", 0, "__start_tenantmig")
	for _, verb := range cli.New(tenantmig.Config{}).Commands() {
		if !strings.Contains(verb.Example, "tenantmig "+verb.Name()) {
			t.Errorf("%s has no example", verb.Name())
		}
	}
}

func TestVerbsThatOnlyReadCreateNothing(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_a.sql", table)
	s.Exec("CREATE SCHEMA shop_a; CREATE TABLE shop_a.t (n int)")
	for _, line := range []string{"status", "list", "drift", "up --dry-run"} {
		s.run(line, 1, "no tenantmig registry")
	}
	s.run("adopt --schemas shop_* --baseline 1 --dry-run", 0, "Would adopt 1 schema")
	if n := pgtest.Value[int](s.DB, "SELECT count(*) FROM pg_class WHERE oid >= 16384"); n != 1 {
		t.Fatalf("%d relations", n)
	}
	s.run("adopt --schemas shop_*", 1, "Skipped shop_a", "--baseline")
	s.run("adopt --schemas shop_* --baseline 1 --trim-prefix shop_ --json", 0, `"id": "a"`)
}

func TestImportWritesIntoAnEmptyFolderOnly(t *testing.T) {
	s := newShell(t)
	s.write("sql/V1__a.sql", "CREATE TABLE ${s}.t (n int DEFAULT ${n})")
	s.write("sql/afterMigrate.sql", "")
	s.run("import flyway sql migrations --schema-placeholder s --placeholder n=1", 1,
		"V1__a.sql -> 00001_a.sql", "Not converted: afterMigrate.sql")
	s.run("import flyway sql migrations", 1, "is in use")
	s.run("create a", 0, "version 1")
	s.write("migrations/20240101000000_b.sql", "-- +goose Up\n")
	s.run("new c", 0, "migrations/20")
}

func TestCtrlCStopsARolloutCleanly(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_a.sql", table)
	s.run("create a b c d e f g h", 0)
	s.write("migrations/2_b.sql", "-- +goose Up\nSELECT pg_sleep(1);\nINSERT INTO t VALUES (1);\n")
	cmd := s.command("up --workers 1")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	s.Await("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'")
	_ = cmd.Process.Signal(os.Interrupt)
	_ = cmd.Wait()
	clean := pgtest.Value[bool](s.DB, `
		SELECT bool_and(state IS NULL) AND min(schema_version) = 1 AND max(schema_version) = 2
		FROM global.tenant`)
	if code := cmd.ProcessState.ExitCode(); code != 1 || !clean {
		t.Fatalf("exit %d; the running file finished and no claim is left: %t", code, clean)
	}
}

func TestServeNeedsAToken(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_a.sql", table)
	s.run("serve", 1, "TENANTMIG_ADMIN_TOKEN")
	cmd := s.command("serve --addr 127.0.0.1:0")
	cmd.Env = append(cmd.Env, "TENANTMIG_ADMIN_TOKEN=secret")
	stderr, err := cmd.StderrPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal("could not start", err)
	}
	line, _ := bufio.NewReader(stderr).ReadString('\n')
	_, addr, _ := strings.Cut(strings.TrimSpace(line), "http://")
	for user, want := range map[string]int{"": 401, "x:wrong@": 401, "x:secret@": 200} {
		response, err := http.Get("http://" + user + addr + "fleet/status")
		if err != nil {
			t.Fatalf("%q: %v", user, err)
		}
		_ = response.Body.Close()
		if response.StatusCode != want {
			t.Errorf("%q: %s, want %d", user, response.Status, want)
		}
	}
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
}
