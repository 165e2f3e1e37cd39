package cli_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// start runs a command until its standard error has every part, and returns what waits for it to succeed.
func (s *shell) start(line string, says ...string) (wait func()) {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "stderr")
	stderr, err := os.Create(path)
	if err != nil {
		s.t.Fatal(err)
	}
	defer stderr.Close()
	cmd := s.command(line)
	cmd.Stderr = stderr
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	said := func() string {
		text, _ := os.ReadFile(path)
		return string(text)
	}
	for _, part := range says {
		pgtest.Eventually(s.t, line+" to say "+part, func() bool { return strings.Contains(said(), part) })
	}
	return func() {
		s.t.Helper()
		if err := cmd.Wait(); err != nil {
			s.t.Fatalf("%s: %v\n%s", line, err, said())
		}
	}
}

// hold runs sql in a transaction, and returns what ends that.
func (s *shell) hold(sql string) (release func()) {
	tx := s.Begin(sql)
	return func() { _ = tx.Rollback(s.t.Context()) }
}

func TestUpAndStatusShowABackfillAndWhatItWaitsFor(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_table.sql",
		"-- +goose Up\nCREATE TABLE t (id int PRIMARY KEY, n int);\nINSERT INTO t SELECT generate_series(1, 100);")
	s.run("create acme", 0)
	schema := pgtest.Value[string](s.DB, "SELECT schema_name FROM global.tenant WHERE id = 'acme'")
	release := s.hold("SELECT FROM " + schema + ".t WHERE id = 51 FOR UPDATE")
	s.write("migrations/2_fill.sql",
		"-- +goose Up\n-- +tenantmig background\n-- +tenantmig batch 50\nUPDATE t SET n = 1;")
	wait := s.start("up --json", "acme is running 2_fill.sql", "% done, 50 rows", "waiting for rows")
	s.run("status", 0, " 2_fill.sql, ", "% done, 50 rows")
	s.run("status acme", 0, " 2_fill.sql, ", "% done, 50 rows")
	release()
	wait()
}

func TestCreateAndStatusShowWhyAndHowOftenATenantIsTried(t *testing.T) {
	s := newShell(t)
	s.Exec("CREATE TABLE public.plans (id int PRIMARY KEY)")
	release := s.hold("LOCK public.plans")
	s.write("migrations/1_table.sql", "-- +goose Up\nCREATE TABLE t (plan int REFERENCES public.plans);")
	wait := s.start("create acme --lock-timeout 200ms", "blocked by pid", " times")
	s.run("status", 0, "acme ", " times", "1_table.sql", "lock")
	s.run("status acme --json", 0, `"retries"`)
	release()
	wait()
}

func TestDownSaysWhoIsInItsWay(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_table.sql", table)
	s.run("create acme", 0)
	schema := pgtest.Value[string](s.DB, "SELECT schema_name FROM global.tenant WHERE id = 'acme'")
	release := s.hold("SELECT FROM " + schema + ".t")
	wait := s.start("down --to 0 --yes --lock-timeout 10m", "acme is being migrated", "blocked by pid")
	release()
	wait()
}

func TestAdviceFailsNoCheck(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_table.sql", "-- +goose Up\nCREATE TABLE t (id int PRIMARY KEY, n int);")
	s.write("migrations/2_fill.sql", "-- +goose Up\nUPDATE t SET n = 1;")
	s.run("check --in-place --strict", 0, "2_fill.sql: advice [batch]", "0 errors, 0 warnings.", "--since")
}
