package integration

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/tenantmig/tenantmig"
)

// logBuffer collects a build's log.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBuffer) option(c *tenantmig.Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (f *fleet) listedProblems(m *tenantmig.Migrator) string {
	return fmt.Sprint(must(m.Fleet().Status(f.ctx)).Problems)
}

func (f *fleet) checkErrors(m *tenantmig.Migrator) (text string) {
	for _, finding := range must(m.Fleet().Check(f.ctx, tenantmig.CheckOptions{})) {
		if finding.Severity == "error" {
			text += finding.File + ": " + finding.Message + "\n"
		}
	}
	return text
}

const (
	partitionedLog = "CREATE TABLE log (tenant_id text, n int) PARTITION BY RANGE (n);\n" +
		"ALTER TABLE log ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n" +
		"CREATE POLICY own ON log USING (" + ownRows + ");\nCREATE TABLE log_1 PARTITION OF log DEFAULT;\n"
	childOfNotes = "CREATE TABLE tags (body text);\n" +
		"ALTER TABLE tags ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n" +
		"CREATE POLICY own ON tags USING (EXISTS (SELECT FROM notes WHERE notes.body = tags.body));\n"
)

func TestAFileThatWouldShowOneTenantAnothersRowsIsRefused(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB")
	base := files{"1_notes.sql": up + safeNotes}
	f.seedNotes(base)
	const p = "CREATE POLICY p ON notes "
	for sql, says := range map[string]string{
		"ALTER POLICY own ON notes USING (true);":                          "policy own on table notes lets",
		p + "FOR SELECT USING (body <> '');":                               "p on table notes lets a tenant read",
		p + "USING (" + ownRows + " OR n > 5);":                            "read",
		p + "USING (tenant_id LIKE " + currentTenant + " || '%');":         "read",
		p + "USING (" + currentTenant + " IS NOT NULL);":                   "read",
		p + "FOR UPDATE USING (true) WITH CHECK (" + ownRows + ");":        "change",
		p + "FOR DELETE USING (n = 0);":                                    "delete",
		p + "FOR INSERT WITH CHECK (true);":                                "write",
		childOfNotes + "CREATE POLICY p ON tags USING (body = 'popular');": "policy p on table tags",
		partitionedLog: "table log_1 can be queried by its own name",
		"-- +tenantmig allow no-policy log_1\n" + "CREATE VIEW v AS SELECT 1;\n" + partitionedLog +
			block("DO $$ BEGIN CREATE VIEW recent AS TABLE log_1; END $$"): "view recent reads table log_1",
		"-- +tenantmig allow no-policy plans\nCREATE TABLE plans ();\n" + p + "USING (n > 0);": "policy p",
		"CREATE TABLE tags (tenant_id text);":                                                  "table tags",
		"CREATE TABLE parent (n int);\nALTER TABLE notes INHERIT parent;":                      "table parent",
	} {
		m := f.open(base.with("2_open.sql", up+sql))
		contains(t, f.checkErrors(m), "2_open.sql", says)
		f.fails(second(m.Ensure(f.ctx, "b")), tenantmig.ErrMigrationFailed, says, "allow no-policy")
		f.ok(m.Close())
	}
	m := f.open(base.with("2_open.sql", up+"CREATE TABLE backup AS SELECT body FROM notes;"))
	f.fails(second(m.Ensure(f.ctx, "b")), tenantmig.ErrMigrationFailed, "table backup has rows of notes")
	equal(t, f.notes(f.open(base)), "{1}{1}{1}")
}

func TestSoundPoliciesAndWaivedTablesPass(t *testing.T) {
	const p = "CREATE POLICY %s ON notes "
	all := files{
		"1_notes.sql": up + safeNotes + childOfNotes + partitionedLog +
			"ALTER TABLE log_1 ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n" +
			"CREATE VIEW recent AS TABLE log;\n" +
			block("CREATE FUNCTION me() RETURNS text LANGUAGE plpgsql AS $$ BEGIN RETURN "+currentTenant+"; END $$") +
			fmt.Sprintf(p, "a") + "USING (tenant_id IS NULL OR n > 0 AND tenant_id = me());\n" +
			fmt.Sprintf(p, "b") + "USING (current_setting('app.admin', true) = 'on');\n" +
			fmt.Sprintf(p, "c") + "TO pg_monitor USING (true);\n" +
			"CREATE TABLE keys (tenant_id uuid);\n" +
			"ALTER TABLE keys ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n" +
			"CREATE POLICY anyone ON keys USING (true);\n" +
			"CREATE POLICY own ON keys AS RESTRICTIVE USING (tenant_id = " + currentTenant + "::uuid);",
		"2_board.sql": "-- +tenantmig allow no-policy everyone may read the board\n" + up +
			"CREATE TABLE board (tenant_id text);\nCREATE POLICY public ON notes FOR SELECT USING (body = 'public');",
		"3_prices.sql": up + "CREATE TABLE prices (tenant_id text);",
		"4_waiver.sql": "-- +tenantmig allow no-policy prices\n" + up,
	}
	for name, roles := range map[string]bool{"as the owner": false, "with tenant roles": true} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.grant("CREATEDB CREATEROLE")
			withRoles := func(c *tenantmig.Config) { c.TenantRoles = roles }
			m := f.open(all, withRoles)
			equal(t, f.checkErrors(m), "")
			const id = "3f9c2a71-d0be-4c55-9a10-6e2d8b7f4a01"
			f.createShared(m, id)
			f.as(m, id)
			equal(t, f.listedProblems(m), "[]")

			// A waiver covers what its own file left open, and no more.
			next := f.open(all.with("5_open.sql", up+"CREATE POLICY later ON notes USING (true);"), withRoles)
			f.fails(second(next.Ensure(f.ctx, id)), tenantmig.ErrMigrationFailed, "policy later")
		})
	}
}

func TestAHoleThatStandsIsReportedAndAdmitsNoNewTenant(t *testing.T) {
	f := newFleet(t)
	base := files{"1_notes.sql": up + safeNotes}
	f.seedNotes(base)
	f.in("a", "CREATE POLICY by_hand ON @.notes FOR SELECT USING (n = 7)")
	var log logBuffer
	m := f.open(base.with("2_more.sql", up+"UPDATE notes SET n = 2;"), log.option)
	equal(t, f.notes(m), "{2}{2}{2}")
	contains(t, f.listedProblems(m), "policy by_hand")
	contains(t, log.String(), "policy by_hand")
	f.fails(second(m.Tenants().Create(f.ctx, "c", inSharedTables)), tenantmig.ErrRefused, "policy by_hand")
	f.create(m, "elsewhere")

	f.in("a", "DROP POLICY by_hand ON @.notes")
	f.createShared(m, "c")
	equal(t, f.listedProblems(m), "[]")
}

func TestNoTenantJoinsSharedTablesThatLackTheColumn(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1))
	f.fails(second(m.Tenants().Create(f.ctx, "a", inSharedTables)), tenantmig.ErrRefused, "column tenant_id")
	f.fails(second(m.Ensure(f.ctx, "a")), tenantmig.ErrNotFound)
	equal(t, f.listedProblems(m), "[]")
	f.createShared(f.open(history(1).then(safeNotes)), "a")
}

func TestOfManyExclusiveSignUpsExactlyOneWins(t *testing.T) {
	f := newFleet(t)
	m := f.open(files{"1_notes.sql": up + safeNotes}, func(c *tenantmig.Config) { c.Spares = 2 })
	race := func(id string, o tenantmig.CreateOptions) {
		t.Helper()
		o.Exclusive = true
		var results []func() error
		for range 6 {
			results = append(results, background(t, func() error { return second(m.Tenants().Create(f.ctx, id, o)) }))
		}
		var outcomes []string
		for _, result := range results {
			if err := result(); err != nil {
				f.fails(err, tenantmig.ErrExists, id)
			} else {
				outcomes = append(outcomes, "won")
			}
		}
		equal(t, strings.Join(outcomes, " "), "won")
		f.create(m, id)
	}
	race("built", tenantmig.CreateOptions{})
	race("shared", inSharedTables)
	f.run(m)
	f.Await("SELECT count(*) = 2 FROM global.tenant WHERE status = 'spare' AND state IS NULL")
	race("spare", tenantmig.CreateOptions{})
}
