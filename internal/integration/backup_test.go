package integration

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestAFinishedMoveSurvivesARestoreOfTheRegistryAlone(t *testing.T) {
	t.Parallel()
	for _, step := range []string{beforeTheMove, "preparing", "copying"} {
		t.Run(step, func(t *testing.T) {
			t.Parallel()
			v := newForgottenMove(t, pgtest.NewDumpable(t), homeSchema, step)
			v.begin()
			dump := v.dump("--schema=global")
			v.finish()
			v.replaceSchema("global", dump)
			v.run(v.m)
			v.awaitTarget(v.fleet)
		})
	}
}

// stalledDump starts pg_dump, and stops reading at the table album. It returns
// the pid of the dump's backend, and a function that reads the rest.
func (f *fleet) stalledDump(database string) (pid string, finish func() (string, error)) {
	f.t.Helper()
	address := must(url.Parse(f.URL))
	address.Path = "/" + database
	cmd := exec.CommandContext(f.ctx, "pg_dump", "--dbname="+address.String())
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout := bufio.NewReader(must(cmd.StdoutPipe()))
	f.ok(cmd.Start())
	finish = sync.OnceValues(func() (string, error) {
		rest, _ := io.ReadAll(stdout)
		if err := cmd.Wait(); err != nil {
			return "", fmt.Errorf("the backup failed: %w: %s", err, &stderr)
		}
		return string(rest), nil
	})
	f.t.Cleanup(func() { _, _ = finish() })
	for {
		line, err := stdout.ReadString('\n')
		if err != nil {
			f.t.Fatalf("the dump has no table album: %v", second(finish()))
		}
		if strings.HasPrefix(line, "COPY ") && strings.Contains(line, ".album ") {
			break
		}
	}
	const backend = "SELECT pid FROM pg_stat_activity WHERE application_name = 'pg_dump' AND datname = $1 " +
		"AND xact_start IS NOT NULL"
	return f.text(backend, database), finish
}

func TestADeletionOrAMoveWaitsForABackup(t *testing.T) {
	t.Parallel()
	for _, verb := range []string{"delete", "move"} {
		t.Run(verb+" a schema", func(t *testing.T) { testWaitForBackup(t, verb, homeSchema) })
		t.Run(verb+" a database", func(t *testing.T) { testWaitForBackup(t, verb, homeDatabase) })
	}
}

func testWaitForBackup(t *testing.T, verb string, where tenantmig.CreateOptions) {
	t.Parallel()
	f := fleetOn(t, empowered(pgtest.NewDumpable(t)))
	servers := serverAt(pgtest.NewSecond(t).URL)
	// album is dumped before the tenant's other tables, and is more than a pipe holds.
	withAlbum := history(1).then("CREATE TABLE album (photo text);")
	m := f.open(withAlbum, servers)
	source := f.signUp(m, "acme", where, "backed-up").Schema
	f.ok(f.execAs(m, "acme", "INSERT INTO album SELECT repeat('x', 1000) FROM generate_series(1, 2000)"))
	database := f.Name
	if where.Isolation == tenantmig.OwnDatabase {
		database = source
	}
	pid, finishDump := f.stalledDump(database)

	var ended atomic.Bool
	result := background(t, func() error {
		defer ended.Store(true)
		if verb == "delete" {
			return m.Tenants().Delete(f.ctx, "acme")
		}
		return second(m.Tenants().Move(f.ctx, "acme", farSchema))
	})
	tool := f.connect(withAlbum, servers)
	namesTheDump := func(line string) bool { return strings.Contains(line, "pg_dump") && strings.Contains(line, pid) }
	var waiting bool
	f.eventually("the "+verb+" to wait, or to go ahead", func() bool {
		waiting = slices.ContainsFunc(must(tool.Fleet().Status(f.ctx)).Waiting, namesTheDump)
		return waiting || ended.Load() || !hasData(f.DB, source)
	})
	if waiting && verb == "move" {
		f.ok(f.write(m, "acme", "meanwhile"))
	}

	dump, err := finishDump()
	f.ok(err)
	if !strings.Contains(dump, "backed-up") {
		t.Fatal("the backup lacks the tenant's rows")
	}
	if !waiting {
		t.Fatalf("the status never named pg_dump and its pid, %s", pid)
	}
	f.ok(result())
	if hasData(f.DB, source) {
		t.Fatal("the source is still there")
	}
	if verb == "move" {
		equal(t, f.tokens(m, "acme"), "backed-up meanwhile")
	} else {
		f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrNotFound)
	}
	f.eventually("the status to stop waiting", func() bool {
		return len(must(tool.Fleet().Status(f.ctx)).Waiting) == 0
	})
}

func TestRolesThatARestoreLostAreNamedAndMadeAgain(t *testing.T) {
	t.Parallel()
	roles := func(c *tenantmig.Config) { c.TenantRoles = true }
	old := fleetOn(t, empowered(pgtest.NewDumpable(t)))
	before := old.open(history(1), roles)
	old.signUp(before, "acme", homeSchema, "acme")
	globex := old.signUp(before, "globex", homeSchema, "globex")
	role := old.value(old.as(before, "acme"), before, "SELECT current_user")
	old.ok(before.Close())

	f := &fleet{DB: empowered(pgtest.NewSecond(t)), t: t, ctx: t.Context()}
	f.psql(old.dump("--no-owner")) // the grants fail, for want of their roles
	equal(t, f.text("SELECT to_regrole($1)", role), "")
	m := f.open(history(1), roles)
	tool := f.connect(history(1), roles)
	drift, err := tool.Fleet().Drift(f.ctx, tenantmig.DriftOptions{})
	f.ok(err)
	contains(t, fmt.Sprint(drift.Skipped), "acme", "globex", "role")
	f.awaitProblem(tool, "acme")
	f.awaitProblem(tool, "globex")
	contains(t, f.problems(tool), "role")

	repairs, err := tool.Fleet().Repair(f.ctx)
	f.ok(err)
	equal(t, fmt.Sprint(repairs.Problems), "[]")
	f.awaitText("the problems", "", func() string { return f.problems(tool) })
	f.awaitTokens(m, "acme", "acme")
	f.awaitTokens(m, "globex", "globex")
	f.ok(f.write(m, "acme", "repaired"))
	equal(t, f.value(f.as(m, "acme"), m, "SELECT current_user"), role)
	drift = must(tool.Fleet().Drift(f.ctx, tenantmig.DriftOptions{}))
	equal(t, fmt.Sprint(drift.Checked, drift.Groups, drift.Skipped), "2 [] []")

	// The role has the rights that it had: none to a neighbour or its history, and all to later tables.
	f.fails(f.execAs(m, "acme", "TABLE "+globex.Schema+".writes"), nil, "permission denied")
	f.fails(f.execAs(m, "acme", "DELETE FROM goose_db_version"), nil, "permission denied")
	next := f.open(history(1).then("CREATE TABLE later (id serial);"), roles)
	f.ok(f.execAs(next, "acme", "INSERT INTO later DEFAULT VALUES"))
}

func TestDriftNeedNotWaitForABackup(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewDumpable(t))
	m := f.open(history(1).then("CREATE TABLE album (photo text);"))
	f.create(m, "acme")
	f.ok(f.execAs(m, "acme", "INSERT INTO album SELECT repeat('x', 1000) FROM generate_series(1, 2000)"))
	_, finishDump := f.stalledDump(f.Name)
	f.ok(second(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{})))
	equal(t, f.text("SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'tenantmig_scratch%'"), "0")
	f.ok(second(finishDump()))
}
