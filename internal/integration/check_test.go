package integration

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func (f *fleet) grant(attributes string) { f.Admin("ALTER ROLE " + f.Name + " " + attributes) }

func (f *fleet) findings(migrations files, o tenantmig.CheckOptions, options ...option) (brief, whole string) {
	f.t.Helper()
	findings, err := f.connect(migrations, options...).Fleet().Check(f.ctx, o)
	f.ok(err)
	var parts []string
	for _, finding := range findings {
		version, _, _ := strings.Cut(finding.File, "_")
		parts = append(parts, fmt.Sprint(version, " ", finding.Severity, " ", finding.Kind))
	}
	return strings.Join(parts, "; "), fmt.Sprint(findings)
}

func (f *fleet) noScratchIsLeft() {
	f.t.Helper()
	equal(f.t, f.text(`SELECT
		(SELECT count(*) FROM pg_database WHERE datname ~ 'scratch' AND datdba = current_user::regrole) +
		(SELECT count(*) FROM pg_namespace WHERE nspname ~ 'scratch')`), "0")
}

func TestCheckReportsWhatEachFileWasSeenToDo(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB")
	migrations := files{
		"1_ok.sql": up + "CREATE EXTENSION citext;\n" +
			"CREATE TABLE t (a int, b varchar(10), c int, d int, e citext);\n" +
			"CREATE INDEX ON t (a);" + down + "DROP TABLE t;",
		"2_safe.sql":    up + "ALTER TABLE t ALTER b TYPE varchar(20), ADD f int NOT NULL DEFAULT 0;",
		"3_outside.sql": up + "CREATE TABLE IF NOT EXISTS public.shared (n int);",
		"4_rows.sql":    up + "INSERT INTO public.shared VALUES (1);",
		"5_guard.sql": up + "DO 'BEGIN IF NOT EXISTS (SELECT FROM pg_type WHERE typname = ''mood'') " +
			"THEN CREATE TYPE mood AS ENUM (); END IF; END';",
		"6_rewrite.sql": up + "ALTER TABLE t ALTER a TYPE bigint;",
		"7_index.sql":   up + "CREATE INDEX by_b ON t (b);" + down + "SELECT 1;",
		"8_polite.sql":  noTx + "CREATE INDEX CONCURRENTLY by_c ON t (c);" + down + "DROP INDEX CONCURRENTLY by_c;",
		"9_rename.sql":  up + "ALTER TABLE t RENAME c TO cc;",
		"10_narrow.sql": "-- +tenantmig allow rewrite it is small\n" + up + "ALTER TABLE t ALTER b TYPE varchar(5);",
		"11_drop.sql":   "-- +tenantmig contract\n" + up + "ALTER TABLE t DROP d;" + down + "ALTER TABLE t ADD d int;",
		"12_twice.sql":  "-- +tenantmig allow outside-schema\n" + up + "CREATE TABLE public.once ();",
	}
	brief, whole := f.findings(migrations, tenantmig.CheckOptions{})
	equal(t, brief, "3 error outside-schema; 4 error outside-schema; 5 error second-schema; "+
		"6 warning rewrite; 7 warning blocking-index; 7 warning down; "+
		"9 error destructive; 10 error destructive; 12 error second-schema")
	contains(t, whole, "table shared in schema public", "the rows of public.shared", "missing type mood",
		"extra index by_b", "column t.c", "to character varying(5)")
	brief, _ = f.findings(migrations, tenantmig.CheckOptions{Since: 9})
	equal(t, brief, "10 error destructive; 12 error second-schema")
	f.noScratchIsLeft()
	equal(t, f.text("SELECT concat(to_regnamespace('global'), to_regclass('public.shared'))"), "")
}

func TestCheckSeesWhatNamesAloneDoNotShow(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB")
	brief, whole := f.findings(files{
		"1_base.sql": up + "CREATE TABLE t (a int, b int, c int);\n" +
			"CREATE INDEX old ON t (b);\n" +
			"CREATE VIEW v AS SELECT 1 AS x, 2 AS y;\n" +
			"CREATE TABLE p (n int) PARTITION BY LIST (n);\n" +
			"CREATE TABLE p1 PARTITION OF p DEFAULT;",
		"2_replace.sql": up + "ALTER TABLE t DROP a, ADD a int;",
		"3_part.sql":    up + "DROP TABLE p1;",
		"4_index.sql":   noTx + "DROP INDEX CONCURRENTLY old;\nCREATE INDEX ON t (b);",
		"5_view.sql":    up + "DROP VIEW v;\nCREATE VIEW v AS SELECT 1 AS x;",
		"6_widen.sql": "-- +tenantmig allow rewrite\n" + up +
			"ALTER TABLE t ALTER b TYPE numeric(20, 2), ALTER c TYPE text;",
		"7_grant.sql": up + "GRANT CREATE ON SCHEMA public TO PUBLIC;",
		"8_role.sql":  up + "ALTER ROLE CURRENT_USER SET work_mem = '77kB';",
	}, tenantmig.CheckOptions{})
	equal(t, brief, "2 error destructive; 3 error destructive; 4 warning blocking-index; "+
		"5 error destructive; 7 error outside-schema; 8 error outside-schema; 8 error fails")
	contains(t, whole, "column t.a", "table p1", "column v.y")
	equal(t, f.text("SELECT rolconfig FROM pg_roles WHERE rolname = current_user"), "")
}

func TestDriftInPlaceChangesNothingOutsideItsScratchSchema(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE TABLE public.plans AS SELECT 1 AS n; CREATE FUNCTION public.f() RETURNS int RETURN 1")
	f.seed(history(2), "acme")
	for _, sql := range []string{
		"DELETE FROM public.plans;",
		"DROP TABLE public.plans;",
		"CREATE OR REPLACE FUNCTION public.f() RETURNS int RETURN 2;",
	} {
		m := f.connect(history(1).then(sql))
		contains(t, fmt.Sprint(must(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{})).Skipped), "was rolled back")
		equal(t, f.text("SELECT n + public.f() FROM public.plans"), "2")
	}
	f.noScratchIsLeft()
}

func TestCheckWithoutCREATEDBNeedsAThrowawayDatabase(t *testing.T) {
	f := newFleet(t)
	f.fails(second(f.connect(history(1)).Fleet().Check(f.ctx, tenantmig.CheckOptions{})), nil, "CREATEDB", "--in-place")
	tables := files{"1_a.sql": up + "CREATE TABLE good (tenant_id text);\n" +
		"CREATE TABLE open (tenant_id text);\n" +
		"CREATE TABLE countries ();\n" + policy("good")}
	brief, whole := f.findings(tables, tenantmig.CheckOptions{InPlace: true})
	equal(t, brief, "1 warning no-policy; 1 error no-policy")
	contains(t, whole, "table countries", "table open")
	f.noScratchIsLeft()
	f.fails(second(f.open(history(1)).Fleet().Check(f.ctx, tenantmig.CheckOptions{InPlace: true})),
		tenantmig.ErrRefused, "holds a fleet")
}

func TestCheckRehearsesOnARealTenantAndRollsBack(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	f.in("acme", "INSERT INTO @.writes (token) VALUES ('x'), ('x')")
	pending := history(1).then("ALTER TABLE applied ALTER v TYPE bigint;")
	o := tenantmig.CheckOptions{Tenant: "acme"}
	brief, whole := f.findings(pending.then("ALTER TABLE writes ADD UNIQUE (token);"), o)
	equal(t, brief, "2 warning rewrite; 3 error fails")
	contains(t, whole, "23505")
	brief, _ = f.findings(pending.with("3_bare.sql", noTx+"INSERT INTO applied VALUES (3);"), o)
	equal(t, brief, "2 warning rewrite; 3 warning not-rehearsed")
	f.at(1, "acme")

	f.Begin("SELECT FROM " + f.schema("acme") + ".writes")
	impatient := func(c *tenantmig.Config) { c.LockTimeout = 100 * time.Millisecond }
	_, whole = f.findings(history(1).then("ALTER TABLE writes ADD c int;"), o, impatient)
	contains(t, whole, "lock timeout")
}

// rich has one of each kind of object that drift compares.
func rich() files {
	return history(1).then(`CREATE TYPE mood AS ENUM ('ok');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE TABLE t (id serial PRIMARY KEY, m mood DEFAULT 'ok', p positive NOT NULL, w bigint REFERENCES writes, note text);
CREATE INDEX by_note ON t (note);
CREATE VIEW v AS SELECT id FROM t;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS 'BEGIN RETURN NEW; END';
CREATE TRIGGER touch BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION touch();
CREATE POLICY mine ON t USING (true);`)
}

func TestDriftGroupsTenantsByTheirDifference(t *testing.T) {
	f := newFleet(t)
	changes := map[string]string{
		"missing table applied":         "DROP TABLE @.applied",
		"extra column t.x":              "ALTER TABLE @.t ADD x int",
		"changed column t.note":         "ALTER TABLE @.t ALTER note TYPE varchar(9)",
		"missing default t.m":           "ALTER TABLE @.t ALTER m DROP DEFAULT",
		"missing not null t.p":          "ALTER TABLE @.t ALTER p DROP NOT NULL",
		"missing constraint t.t_w_fkey": "ALTER TABLE @.t DROP CONSTRAINT t_w_fkey",
		"missing index by_note":         "DROP INDEX @.by_note",
		"changed type mood":             "ALTER TYPE @.mood ADD VALUE 'bad'",
		"changed view v":                "CREATE OR REPLACE VIEW @.v AS SELECT id FROM @.t WHERE false",
		"changed function touch()":      "ALTER FUNCTION @.touch() SECURITY DEFINER",
		"changed trigger t.touch":       "ALTER TABLE @.t DISABLE TRIGGER touch",
		"changed policy t.mine":         "ALTER POLICY mine ON @.t USING (false)",
	}
	f.seed(history(1), "behind")
	audit := func(c *tenantmig.Config) {
		c.ExtraMigrations = map[string]fs.FS{"audit": files{"1_a.sql": up + "CREATE TABLE audit ();"}.fs()}
	}
	m := f.open(rich(), audit)
	f.create(m, "clean", "twin")
	f.ok(second(m.Tenants().Create(f.ctx, "audited", tenantmig.CreateOptions{Extras: []string{"audit"}})))
	for id, sql := range changes {
		f.create(m, id)
		f.in(id, sql)
	}
	f.in("twin", "DROP INDEX @.by_note")
	f.seed(rich().then(""), "ahead")

	for _, attributes := range []string{"NOCREATEDB", "CREATEDB"} {
		f.grant(attributes)
		drift := must(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{}))
		equal(t, fmt.Sprint(drift.Checked, len(drift.Groups), drift.Groups[0].Tenants),
			"16 12 [missing index by_note twin]")
		for _, group := range drift.Groups {
			if len(group.Differences) != 1 || !strings.HasPrefix(group.Differences[0], group.Tenants[0]) {
				t.Errorf("%q: %q", group.Tenants, group.Differences)
			}
		}
		contains(t, fmt.Sprint(drift.Skipped), "ahead", "this build lacks")
		f.noScratchIsLeft()
	}
}

func TestNewTenantsStartFromAVerifiedSnapshot(t *testing.T) {
	f := newFleet(t)
	dev := fleetOn(t, pgtest.NewDumpable(t))
	covered := rich().then("CREATE EXTENSION citext;\nCREATE TABLE seeds (id serial, name citext, tenant_id text);\n" +
		"INSERT INTO seeds (name) VALUES (E'two\\r\\nlines; \\\\ it''s'), (E'\\n\\\\restrict x\\n');\n" +
		"SELECT nextval('public.gate');\n" + policy("seeds"))
	f.fails(second(dev.connect(covered).Fleet().Snapshot(f.ctx, tenantmig.SnapshotOptions{})),
		nil, "3_step.sql", "the rows of public.gate")

	covered["3_step.sql"] = strings.Replace(covered["3_step.sql"], "SELECT nextval('public.gate');", "", 1)
	text, err := dev.connect(covered.then("")).Fleet().Snapshot(f.ctx, tenantmig.SnapshotOptions{To: 3})
	f.ok(err)
	dev.noScratchIsLeft()
	all := covered.then("").with("snapshot.sql", strings.ReplaceAll(string(text), "\n", "\r\n"))
	var events recorder
	m := f.open(all, events.hook)
	f.create(m, "acme")
	applied := events.await(t, tenantmig.EventApplied, 2)
	equal(t, applied[0].File+" "+applied[1].File, "snapshot.sql 4_step.sql")
	f.at(4, "acme")
	equal(t, f.value(f.as(m, "acme"), m, "SELECT nextval('seeds_id_seq')"), "3")
	equal(t, len(must(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{})).Groups), 0)
	equal(t, len(must(f.stockGoose("stock", all).Status(f.ctx))), 4)

	f.fails(f.openError(all.with("2_step.sql", up)), nil, "snapshot.sql", "have changed")
	f.fails(f.openError(all.with("snapshot.sql", string(text)+"DROP TABLE t;")), nil, "edited after it was verified")
}

func TestASnapshotRefusesWhatTenantsMustNotShare(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewDumpable(t))
	snapshot := func(migrations files, options ...option) error {
		return second(f.connect(migrations, options...).Fleet().Snapshot(f.ctx, tenantmig.SnapshotOptions{}))
	}
	f.fails(snapshot(history(1).then("INSERT INTO writes (token) VALUES (gen_random_uuid());")),
		tenantmig.ErrRefused, "two replays differ in the rows of table writes")
	f.fails(snapshot(history(1).then("-- +goose ENVSUB ON\nSELECT '${HOME}';")), tenantmig.ErrRefused, "ENVSUB")
	asksForTenant := goTx(2, func(ctx context.Context, _ *sql.Tx) error {
		tenantmig.FromContext(ctx)
		return nil
	})
	f.fails(snapshot(history(1), asksForTenant), tenantmig.ErrRefused, "its tenant's ID")
	f.ok(snapshot(history(1), goTx(2, func(context.Context, *sql.Tx) error { return nil })))
}
