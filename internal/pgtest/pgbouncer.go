package pgtest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// PgBouncer starts PgBouncer in front of the database, in the given pool mode
// with that many server connections and any further settings, and returns the
// owner's URL through it.
func (d *DB) PgBouncer(mode string, poolSize int, settings ...string) string {
	d.t.Helper()
	check := func(err error) {
		d.t.Helper()
		if err != nil {
			d.t.Fatalf("start PgBouncer (Debian: apt-get install pgbouncer): %v", err)
		}
	}
	binary, err := exec.LookPath("pgbouncer")
	if err != nil {
		binary, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	check(err)
	target, err := pgconn.ParseConfig(d.URL)
	check(err)
	port, err := freePort()
	check(err)
	addr := net.JoinHostPort("127.0.0.1", port)
	dir, owner, err := workDir()
	check(err)
	d.t.Cleanup(func() { _ = os.RemoveAll(dir) })

	ini := filepath.Join(dir, "pgbouncer.ini")
	config := fmt.Appendf(nil, `[databases]
%s = host=%s port=%d user=%s password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = %s
default_pool_size = %d
%s
`, d.Name, target.Host, target.Port, target.User, target.Password, port, mode, poolSize, strings.Join(settings, "\n"))
	check(os.WriteFile(ini, config, 0o644))
	args := []string{"--quiet", ini}
	if owner != nil {
		args = append([]string{"--user", "nobody"}, args...)
	}
	cmd := exec.Command(binary, args...)
	check(cmd.Start())
	d.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	Eventually(d.t, "PgBouncer to listen", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return via(d.URL, addr)
}
