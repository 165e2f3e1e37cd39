package integration

import (
	"bytes"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// This file has what the tests of failovers, copies, backups and upgrades share.

var (
	homeSchema   = tenantmig.CreateOptions{Server: "default"}
	homeDatabase = tenantmig.CreateOptions{Server: "default", Isolation: tenantmig.OwnDatabase}
	awaySchema   = tenantmig.CreateOptions{Server: "far"}
	awayDatabase = tenantmig.CreateOptions{Server: "far", Isolation: tenantmig.OwnDatabase}
)

// empowered lets db's owner make the databases and roles of tenants.
func empowered(db *pgtest.DB) *pgtest.DB {
	db.Admin("ALTER ROLE " + db.Name + " CREATEDB CREATEROLE")
	return db
}

// longFreeze lets a move be held for as long as it takes to copy a server.
func longFreeze(c *tenantmig.Config) { c.FreezeTimeout = 5 * time.Minute }

// within returns the fleet for use in a subtest.
func (f *fleet) within(t *testing.T) *fleet { return &fleet{DB: f.For(t), t: t, ctx: t.Context()} }

// signUp creates a tenant, and writes its first token.
func (f *fleet) signUp(m *tenantmig.Migrator, id string, o tenantmig.CreateOptions, token string) tenantmig.Tenant {
	f.t.Helper()
	tenant, err := m.Tenants().Create(f.ctx, id, o)
	f.ok(err)
	f.ok(f.write(m, id, token))
	return tenant
}

func (f *fleet) execAs(m *tenantmig.Migrator, id, sql string, args ...any) error {
	tenant, err := m.Ensure(f.ctx, id)
	if err != nil {
		return err
	}
	return second(m.DB().Exec(tenantmig.NewContext(f.ctx, tenant), sql, args...))
}

func (f *fleet) write(m *tenantmig.Migrator, id, token string) error {
	return f.execAs(m, id, "INSERT INTO writes (token) VALUES ($1)", token)
}

// tokens returns what was written for a tenant, in order, or why it is not served.
func (f *fleet) tokens(m *tenantmig.Migrator, id string) string {
	var tokens string
	tenant, err := m.Ensure(f.ctx, id)
	if err == nil {
		const sql = "SELECT coalesce(string_agg(token, ' ' ORDER BY id), '') FROM writes"
		err = m.DB().QueryRow(tenantmig.NewContext(f.ctx, tenant), sql).Scan(&tokens)
	}
	if err != nil {
		return "error: " + err.Error()
	}
	return tokens
}

// awaitText waits until read returns want. It logs what it sees on the way.
func (f *fleet) awaitText(what, want string, read func() string) {
	f.t.Helper()
	last := want
	f.eventually(fmt.Sprintf("%s to be %q", what, want), func() bool {
		got := read()
		if got != last && got != want {
			f.t.Logf("%s: %q", what, got)
		}
		last = got
		return got == want
	})
}

func (f *fleet) awaitTokens(m *tenantmig.Migrator, id, want string) {
	f.t.Helper()
	f.awaitText("the tokens of "+id, want, func() string { return f.tokens(m, id) })
}

// awaitSuccess repeats do until it returns no error.
func (f *fleet) awaitSuccess(what string, do func() error) {
	f.t.Helper()
	f.awaitText("the error of "+what, fmt.Sprint(nil), func() string { return fmt.Sprint(do()) })
}

// problems returns the problems that the status lists, one a line.
func (f *fleet) problems(m *tenantmig.Migrator) string {
	f.t.Helper()
	status, err := m.Fleet().Status(f.ctx)
	f.ok(err)
	var lines strings.Builder
	for _, problem := range status.Problems {
		fmt.Fprintf(&lines, "%s: %s\n", problem.Name, problem.Reason)
	}
	return lines.String()
}

func (f *fleet) awaitProblem(m *tenantmig.Migrator, naming string) {
	f.t.Helper()
	f.eventually("the status to list a problem with "+naming, func() bool {
		return strings.Contains(f.problems(m), naming)
	})
}

var useAdvice = regexp.MustCompile("`tenantmig repair --use ([^`]+)`")

// followAdvice serves the first copy that the status offers under a name.
func (f *fleet) followAdvice(m *tenantmig.Migrator, name string) {
	f.t.Helper()
	f.awaitProblem(m, name+": ")
	_, reason, _ := strings.Cut(f.problems(m), name+": ")
	advice := useAdvice.FindStringSubmatch(reason)
	if advice == nil {
		f.t.Fatalf("no copy is offered: %s", reason)
	}
	f.awaitSuccess("repair --use", func() error {
		return second(m.Fleet().RepairWith(f.ctx, tenantmig.RepairOptions{Use: advice[1:]}))
	})
}

// hasData reports whether db has a schema of that name, or its server a database.
func hasData(db *pgtest.DB, name string) bool {
	return pgtest.Value[bool](db, `SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1)
		OR EXISTS (SELECT FROM pg_database WHERE datname = $1)`, name)
}

// output runs a program, which must succeed, and returns what it printed.
func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return out
}

func (f *fleet) dump(flags ...string) []byte {
	f.t.Helper()
	return output(f.t, exec.CommandContext(f.ctx, "pg_dump", append(flags, "--dbname="+f.URL)...))
}

// psql runs a script. Like psql by default, it goes on after an error.
func (f *fleet) psql(script []byte, flags ...string) {
	f.t.Helper()
	cmd := exec.CommandContext(f.ctx, "psql", append(flags, "--no-psqlrc", "--file=-", "--dbname="+f.URL)...)
	cmd.Stdin = bytes.NewReader(script)
	output(f.t, cmd)
}

// beforeTheMove stands for a step, at which the move has not begun.
const beforeTheMove = "not begun"

// forgottenMove is a move of acme to the server far, whose end the registry will lose.
type forgottenMove struct {
	*fleet
	far    *pgtest.DB
	m      *tenantmig.Migrator
	step   string
	from   tenantmig.CreateOptions
	resume func() error
	// sourceTable is the OID of the source's table writes, if that is in the registry's database.
	sourceTable string
	target      string
}

func newForgottenMove(t *testing.T, db *pgtest.DB, from tenantmig.CreateOptions, step string) *forgottenMove {
	v := &forgottenMove{fleet: fleetOn(t, db), far: empowered(pgtest.NewSecond(t)), step: step, from: from}
	v.m = v.open(history(1), serverAt(v.far.URL), longFreeze)
	source := v.signUp(v.m, "acme", from, "before")
	v.sourceTable = v.text("SELECT to_regclass($1)::oid", source.Schema+".writes")
	return v
}

// begin takes the move as far as its step.
func (v *forgottenMove) begin() {
	to := farSchema
	if v.from.Server == "far" {
		to = farDatabase
	}
	if v.step == beforeTheMove {
		v.resume = func() error { return second(v.m.Tenants().Move(v.ctx, "acme", to)) }
		return
	}
	v.resume = v.pausedMove(v.ctx, v.m, to, v.step)
}

// finish ends the move, and writes a token that only the target has.
func (v *forgottenMove) finish() {
	v.ok(v.resume())
	v.ok(v.write(v.m, "acme", "after"))
	v.target = must(v.m.Tenants().Get(v.ctx, "acme")).Schema
}

// awaitTarget waits until nothing is left to finish or undo, and the target is served.
func (v *forgottenMove) awaitTarget(f *fleet) {
	f.t.Helper()
	far := v.far.For(f.t)
	// An instance that lived on may still serve the target from its cache, so the registry is asked too.
	const entry = `SELECT concat_ws(', ', (SELECT schema_name FROM global.tenant WHERE id = 'acme'),
		(SELECT count(*) || ' unsettled' FROM global.tenant WHERE moving OR status = 'deleting'))`
	f.awaitText("acme in the registry", v.target+", 0 unsettled", func() string {
		if !hasData(far, v.target) {
			f.t.Fatal("the live copy was dropped")
		}
		return f.text(entry)
	})
	f.awaitTokens(v.m, "acme", "before after")
	f.ok(f.write(v.m, "acme", "healed"))
	another := f.open(history(1), serverAt(far.URL))
	equal(f.t, f.tokens(another, "acme"), "before after healed")
}
