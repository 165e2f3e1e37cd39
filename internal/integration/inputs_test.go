package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
)

const (
	fromSnapshot = "file=" + snapshotName + " version="
	inTokyo      = "ALTER DATABASE {self} SET timezone = 'Asia/Tokyo';"
	inProduction = "ALTER DATABASE {self} SET app.env = 'production';"
	localTimes   = "CREATE TABLE p (t timestamptz DEFAULT '2020-01-01'); INSERT INTO p VALUES ('2024-01-01 00:00');\n"
	envFunction  = "CREATE FUNCTION env() RETURNS text RETURN current_setting('app.env', true);\n"
	byEnv        = "DO $$ BEGIN IF current_setting('app.env', true) = 'production' THEN CREATE TABLE live (); " +
		"END IF; END $$;\n"
)

func TestASnapshotIsUsedOnlyUnderTheSettingsThatItsFilesDependOn(t *testing.T) {
	t.Parallel()
	const forRole = "ALTER DATABASE {self} SET app.env = 'x'; ALTER ROLE {self} SET app.env = 'y'; " +
		"ALTER ROLE {self} IN DATABASE {self} SET app.env = 'production';"
	const computed = "CREATE TABLE e AS SELECT current_setting('app.' || 'env', true);"
	for name, c := range map[string]struct{ file, dev, prod, says string }{
		"the same":       {localTimes + byEnv, inTokyo + inProduction, inTokyo + inProduction, fromSnapshot},
		"the role's":     {byEnv, forRole, inProduction, fromSnapshot},
		"after a reset":  {"RESET timezone;\n" + localTimes, inTokyo, inTokyo, fromSnapshot},
		"another zone":   {localTimes, "", inTokyo, "setting timezone"},
		"another value":  {byEnv, "", inProduction, "setting app.env"},
		"by a function":  {envFunction + "CREATE TABLE e AS SELECT env();", inProduction, "", "setting app.env"},
		"computed name":  {computed, "", inProduction, "setting app.env"},
		"never run here": {envFunction, "", inTokyo + inProduction, fromSnapshot},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dev := newGuarded(t)
			prod := dev.elsewhere()
			dev.Admin(dev.sql(c.dev))
			prod.Admin(prod.sql(c.prod))
			all := dev.snapshotOf(dev.files(c.file))
			contains(t, prod.createsAlike(all, tenantmig.CreateOptions{}), c.says)
			prod.noDrift(prod.open(all), tenantmig.DriftOptions{})
		})
	}
}

func TestADedicatedDatabaseIsMigratedUnderItsServersSettings(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	g.Admin(g.sql(inTokyo + inProduction))
	m := g.open(g.files(localTimes, byEnv))
	g.ok(second(m.Tenants().Create(g.ctx, "acme", homeDatabase)))
	const query = "SELECT (t = '2024-01-01 00:00+09' AND to_regclass('live') IS NOT NULL)::text FROM p"
	equal(t, g.value(g.as(m, "acme"), m, query), "true")
	g.noDrift(m, tenantmig.DriftOptions{})
}

func TestASnapshotRefusesWhatItWouldFreeze(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	global := func(c *tenantmig.Config) {
		c.GlobalMigrations = files{"1_plans.sql": up + `CREATE TABLE plans (id int PRIMARY KEY);
INSERT INTO plans VALUES (1);
CREATE TABLE unused (id int);
CREATE VIEW offers AS SELECT id FROM plans;
CREATE FUNCTION db() RETURNS text RETURN current_database();`}.fs()
	}
	const table = "CREATE TABLE p (id int REFERENCES public.plans, db text DEFAULT current_database());\n"
	const name, plans = "reads the database's name", "reads the rows of public.plans"
	const commits = "DO $$ BEGIN INSERT INTO p SELECT id, '' FROM public.plans; COMMIT; END $$;"
	const plain = "CREATE TABLE q (id int REFERENCES public.plans);\n"
	const onlyRefers = "INSERT INTO q VALUES (1);\nCREATE VIEW v AS TABLE public.plans;"
	for file, says := range map[string]string{
		up + "CREATE TABLE u AS SELECT 1 WHERE current_database() <> 'prod';": name,
		up + "CREATE TABLE u AS SELECT public.db();":                          name,
		up + table + "INSERT INTO p DEFAULT VALUES;":                          name,
		up + plain + "INSERT INTO q SELECT * FROM public.plans;":              plans,
		up + plain + "INSERT INTO q SELECT * FROM public.offers;":             plans,
		up + "CREATE TABLE u AS TABLE public.unused;":                         "reads the rows of public.unused",
		noTx + "CREATE TABLE p (id int, db text);\n" + commits:                plans,
		up + table + plain + onlyRefers:                                       "",
	} {
		m := g.connect(history(1).with("2_x.sql", file), global)
		_, err := m.Fleet().Snapshot(g.ctx, tenantmig.SnapshotOptions{})
		if (err == nil) != (says == "") || !strings.Contains(fmt.Sprint(err), says) {
			t.Errorf("%s\ngot %v, want %q", file, err, says)
		}
		if strings.Contains(file, "offers") {
			g.ok(second(m.Fleet().Snapshot(g.ctx, tenantmig.SnapshotOptions{To: 1})))
		}
		g.ok(m.Close())
	}
}

func TestASnapshotOfFormat1IsNotTrustedWithWhatItMayHaveFrozen(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	g.Exec("CREATE TABLE public.plans AS SELECT 1 AS id")
	all := files{"1_t.sql": up + "CREATE TABLE t AS SELECT id FROM public.plans;"}
	text := format1(all, "CREATE TABLE __tenantmig_schema__.t (id int);\n")
	contains(t, g.createsAlike(all.with("snapshot.sql", text), tenantmig.CreateOptions{}), "write it again")
}

func TestDriftBlamesNoTenantForTheScratchDatabasesName(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	m := g.open(g.files("DO $$ BEGIN IF current_database() = '{self}' THEN CREATE TABLE live (); END IF; END $$;"))
	g.create(m, "acme")
	drift := must(m.Fleet().Drift(g.ctx, tenantmig.DriftOptions{}))
	equal(t, len(drift.Groups), 0)
	contains(t, fmt.Sprint(drift.Skipped), "2_step.sql reads the database's name", "--in-place")
	g.noDrift(m, tenantmig.DriftOptions{InPlace: true})
}
