package integration

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/internal/source"
)

const (
	makeN = up + "CREATE TABLE n (v int);\nINSERT INTO n VALUES (1);"
	cents = up + "UPDATE n SET v = v * 100;"
	plus  = up + "UPDATE n SET v = v + 1;"
)

func (f files) without(names ...string) files {
	next := maps.Clone(f)
	for _, name := range names {
		delete(next, name)
	}
	return next
}

func lateIsFine(c *tenantmig.Config) { c.AllowOutOfOrder = true }

func (f *fleet) v(m *tenantmig.Migrator, id string) string {
	f.t.Helper()
	return f.value(f.as(m, id), m, "SELECT v::text FROM n")
}

func (f *fleet) versions(id string) string {
	f.t.Helper()
	return f.text("SELECT array_agg(version_id ORDER BY id) FROM " + f.schema(id) + ".goose_db_version")
}

func TestARenumberedFileNeverRunsAgainAndRepairCarriesItOver(t *testing.T) {
	old := files{"1_n.sql": makeN, "2_cents.sql": cents}
	for name, c := range map[string]struct {
		before, after  files
		value, history string
	}{
		"moved up":    {old, files{"1_n.sql": makeN, "3_cents.sql": cents}, "100", "{0,1,3}"},
		"renamed too": {old, files{"1_n.sql": makeN, "3_money.sql": cents}, "100", "{0,1,3}"},
		"number reused": {
			old, old.without("2_cents.sql").with("2_plus.sql", plus).with("3_cents.sql", cents), "101", "",
		},
		"goose fix": {
			files{"20240101000000_n.sql": makeN, "20240102000000_cents.sql": cents},
			files{"00001_n.sql": makeN, "00002_cents.sql": cents, "00003_plus.sql": plus}, "101", "{0,1,2,3}",
		},
		"shifted": {
			old.with("3_plus.sql", plus),
			files{"1_n.sql": makeN, "3_cents.sql": cents, "4_plus.sql": plus}, "101", "{0,1,3,4}",
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			running := f.open(c.before)
			f.create(running, "acme", "restored")
			err := f.openError(c.after)
			f.fails(err, nil, "was applied as", "cents.sql", "tenantmig repair")
			equal(t, strings.Contains(err.Error(), "AllowOutOfOrder"), false)
			f.fails(f.openError(c.after, lateIsFine), nil, "was applied as")

			tool := f.connect(c.after, lateIsFine)
			f.fails(second(tool.Ensure(f.ctx, "acme")), nil, "was applied as")
			f.fails(second(tool.Fleet().Repair(f.ctx)), tenantmig.ErrRefused, "stop them first")
			f.ok(running.Close())
			f.in("restored", "CREATE TABLE public.backup AS TABLE @.goose_db_version")
			contains(t, fmt.Sprint(must(tool.Fleet().Repair(f.ctx)).Renumbered), ".sql")
			equal(t, len(must(tool.Fleet().Repair(f.ctx)).Renumbered), 0)
			f.in("restored", "TRUNCATE @.goose_db_version; INSERT INTO @.goose_db_version TABLE public.backup; "+
				"COMMENT ON COLUMN @.goose_db_version.version_id IS NULL; "+
				"SELECT setval(pg_get_serial_sequence('@.goose_db_version', 'id'), 10)")

			m := f.open(c.after, lateIsFine)
			equal(t, f.v(m, "acme")+" "+f.v(m, "restored"), c.value+" "+c.value)
			if c.history != "" {
				equal(t, f.versions("acme"), c.history)
			}
			f.create(m, "new")
			next := f.open(c.after.with("9_none.sql", up+"SELECT;"))
			equal(t, f.v(next, "acme"), c.value)
			equal(t, f.v(next, "new"), f.v(m, "new"))
			f.fails(f.openError(c.before), nil, "was applied as")
		})
	}
}

func TestTwoBuildsThatNumberOneFileDifferentlyRunItOnce(t *testing.T) {
	f := newFleet(t)
	base := files{"1_n.sql": makeN}
	f.seed(base, "acme")
	a, b := f.open(base.with("2_cents.sql", cents)), f.open(base.with("3_cents.sql", cents))
	equal(t, f.v(a, "acme"), "100")
	f.fails(second(b.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "was applied as 2_cents.sql")
	equal(t, f.v(a, "acme"), "100")
}

func TestFilesWithOneTextAreNotTakenForEachOther(t *testing.T) {
	f := newFleet(t)
	old := files{"1_n.sql": makeN, "2_plus.sql": plus}
	f.seed(old, "acme")
	equal(t, f.v(f.open(old.with("3_plus.sql", plus)), "acme"), "3")
	equal(t, f.v(f.open(old), "acme"), "3")
}

func TestRepairAcceptsNoFileThatWouldThenNeverRun(t *testing.T) {
	f := newFleet(t)
	old := files{"1_n.sql": makeN, "2_todo.sql": source.Template, "3_cents.sql": cents}
	f.seed(old, "acme")
	for says, changed := range map[string]files{
		"a different file, 3_cents.sql": old.without("3_cents.sql").with("3_plus.sql", plus),
		"while it was still empty":      old.with("2_todo.sql", plus),
	} {
		f.fails(second(f.connect(changed).Fleet().Repair(f.ctx)), tenantmig.ErrRefused, says, "runs no migration")
		f.fails(f.openError(changed), nil, says)
	}
	moved := old.without("3_cents.sql").with("4_cents.sql", cents+"\n-- why")
	f.fails(f.openError(moved), nil, "if 4_cents.sql is the same file")
	// A new name alone is no change, and a later edit under it is an edit.
	renamed := old.without("3_cents.sql").with("3_money.sql", cents)
	f.ok(f.openError(renamed))
	f.fails(f.openError(renamed.with("3_money.sql", cents+"\n-- why")), nil, "was edited")
}

func TestDeletingOrSquashingAppliedFilesIsRefused(t *testing.T) {
	f := newFleet(t)
	f.seed(history(2), "lagging")
	f.seed(history(4), "acme")
	f.fails(f.openError(history(4).without("3_step.sql")), nil, "3_step.sql was applied, but this build lacks it")
	f.fails(f.openError(history(5).without("4_step.sql")), nil, "4_step.sql was applied")

	squashed := files{"1_base.sql": history(1)["1_base.sql"] + "\n-- and the rest"}
	f.fails(second(f.connect(squashed).Fleet().Repair(f.ctx)), tenantmig.ErrRefused, "2_step.sql was applied")
	f.fails(f.openError(squashed), nil, "4_step.sql was applied")
	for v := 2; v <= 4; v++ {
		squashed[fmt.Sprintf("%d_step.sql", v)] = up + "-- now in 1_base.sql"
	}
	f.fails(second(f.connect(squashed).Fleet().Repair(f.ctx)), tenantmig.ErrRefused, "3_step.sql was emptied")

	f.seed(history(3), "of-an-old-build")
	m := f.open(history(4))
	f.as(m, "lagging")
	f.as(m, "of-an-old-build")
	f.ok(second(f.connect(squashed).Fleet().Repair(f.ctx)))
	f.ok(f.openError(squashed))
}

func TestAnOldBuildThatLacksALateFileStillStartsAndSignsUp(t *testing.T) {
	f := newFleet(t)
	old := history(3).without("2_step.sql")
	f.seed(old, "acme")
	f.as(f.open(history(3), lateIsFine), "acme")
	f.Exec("DELETE FROM global.tenant_rollout") // as for a binary from another commit
	m := f.open(old)
	f.create(m, "globex")
	equal(t, f.listedProblems(m), "[]")
}

func TestADeletionThatStandsStopsOnlySignUps(t *testing.T) {
	f := newFleet(t)
	f.seed(history(3), "acme")
	f.Exec(`INSERT INTO global.tenant_set VALUES (7, '{"": [1, 3]}')`) // an earlier release ran without the file
	var log logBuffer
	m := f.open(history(4).without("2_step.sql"), log.option)
	equal(t, get(m, "acme"), "200 4")
	contains(t, log.String(), "2_step.sql was applied")
	contains(t, f.listedProblems(m), "2_step.sql was applied")
	f.fails(second(m.Tenants().Create(f.ctx, "globex")), tenantmig.ErrRefused, "2_step.sql was applied")
	f.create(m, "acme")
}

func TestAFileThatWouldDoSilentDamageIsRefusedUntilItIsMended(t *testing.T) {
	f := newFleet(t)
	public := files{"1_notes.sql": up + "CREATE TABLE IF NOT EXISTS public.notes (body text);"}
	f.fails(f.openError(public), nil, "1_notes.sql:2", "remove `public.`")
	f.fails(f.openError(files{"1_first.sql": source.Template}), nil, "still empty")
	f.seed(history(1), "acme")
	const both = up + "CREATE TABLE t ();\n%s\nDROP TABLE t;"
	for text, says := range map[string]string{
		source.Template:                                          "still empty",
		fmt.Sprintf(both, "-- migrate:down"):                     "2_new.sql:3: goose takes another tool's down marker",
		fmt.Sprintf(both, "-- +migrate Down notransaction"):      "both halves",
		fmt.Sprintf(both, "---- create above / drop below ----"): "both halves",
		public["1_notes.sql"]:                                    "allow outside-schema",
	} {
		next := history(1).with("2_new.sql", text)
		f.fails(f.openError(next), nil, says)
		f.fails(second(f.connect(next).Tenants().Create(f.ctx, "globex")), tenantmig.ErrRefused, says)
	}
	forBothTools := "-- migrate:up\n" + up + "CREATE TABLE t ();\n-- migrate:down" + down + "DROP TABLE t;"
	m := f.open(history(1).with("2_new.sql", forBothTools).
		with("3_meant.sql", "-- +tenantmig allow outside-schema\n"+public["1_notes.sql"]))
	equal(t, f.value(f.as(m, "acme"), m, "SELECT count(*)::text FROM t, public.notes"), "0")
}

func TestAFlawedFileThatIsAppliedStopsOnlySignUps(t *testing.T) {
	f := newFleet(t)
	flawed := history(1).with("2_both.sql", up+"CREATE TABLE t ();\n-- migrate:down\nDROP TABLE t;")
	f.seed(history(1), "acme")
	f.ok(second(f.stockGoose(strings.Trim(f.schema("acme"), `"`), flawed).Up(f.ctx)))
	f.ok(second(f.connect(flawed).Fleet().Repair(f.ctx)))
	m := f.open(flawed)
	f.as(m, "acme")
	contains(t, f.listedProblems(m), "both halves")
	f.fails(second(m.Tenants().Create(f.ctx, "globex")), tenantmig.ErrRefused, "both halves")
}

// This is not parallel, as goose's registry is the whole process's.
func TestGoMigrationsInGoosesRegistryAreTakenOrMissed(t *testing.T) {
	f := fleetOn(t, pgtest.New(t))
	register := func(name string) {
		goose.ResetGlobalMigrations()
		goose.AddNamedMigrationContext(name, func(ctx context.Context, tx *sql.Tx) error {
			return second(tx.ExecContext(ctx, "UPDATE n SET v = v * 100"))
		}, nil)
	}
	t.Cleanup(goose.ResetGlobalMigrations)
	register("00002_cents.go")
	onlySQL := files{"1_n.sql": makeN}
	take := func(c *tenantmig.Config) { c.RegisteredGoMigrations = true }

	var log logBuffer
	without := f.open(onlySQL, log.option)
	contains(t, log.String(), "Config.RegisteredGoMigrations")
	f.seedWith(onlySQL, take, "acme")
	f.fails(second(without.Tenants().Create(f.ctx, "globex")), tenantmig.ErrRefused, "Go migration 2")
	contains(t, f.listedProblems(without), "Go migration 2")

	register("00003_cents.go")
	f.fails(f.openError(onlySQL, take), nil, "was applied as 00002_cents.go")
	f.ok(second(f.connect(onlySQL, take).Fleet().Repair(f.ctx)))
	equal(t, f.v(f.open(onlySQL, take), "acme"), "100")
}

func (f *fleet) seedWith(migrations files, change option, ids ...string) {
	f.t.Helper()
	m := f.open(migrations, change)
	f.create(m, ids...)
	f.ok(m.Close())
}
