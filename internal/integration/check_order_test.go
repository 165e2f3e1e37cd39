package integration

import (
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
)

// seeded has a column that differs in any two replays.
var seeded = files{"1_base.sql": up +
	"CREATE TABLE t (id int PRIMARY KEY, n int, at timestamptz DEFAULT clock_timestamp());\n" +
	"INSERT INTO t VALUES (1, 1), (2, 2);\nCREATE TABLE other (n int);"}

func TestCheckRehearsesBothOrdersOfABackgroundFile(t *testing.T) {
	t.Parallel()
	const (
		fill   = up + inBackground + "-- +tenantmig batch 1\nUPDATE t SET n = n + 1;"
		unique = noTx + inBackground + "CREATE UNIQUE INDEX CONCURRENTLY by_n ON t (n);"
		upsert = "INSERT INTO t VALUES (3, 2) ON CONFLICT (n) DO NOTHING;"
		aside  = up + "INSERT INTO other VALUES (1);"
	)
	for name, c := range map[string]struct {
		later       []string
		since       int64
		brief, says string
	}{
		"alike": {later: []string{up + inBackground + "ALTER TABLE t ADD a int;", up + "ALTER TABLE t ADD b int;"}},
		"the later file fails": {
			later: []string{unique, aside, up + upsert, aside},
			brief: "4 error order", says: "background file 2_step.sql, and then it fails",
		},
		"a contract file waits": {later: []string{unique, up + asContract + upsert}},
		"the background file fails for a while": {
			later: []string{unique, up + "INSERT INTO t VALUES (3, 2) ON CONFLICT DO NOTHING;",
				up + "DELETE FROM t WHERE id = 3;"},
			brief: "3 error order", says: "then 2_step.sql fails",
		},
		"rows": {
			later: []string{fill, up + "INSERT INTO t VALUES (3, 3);"},
			brief: "3 error order", says: "new one: the values of column t.n;",
		},
		"structure": {
			later: []string{unique, up + "CREATE TABLE copy (LIKE t INCLUDING INDEXES);"},
			brief: "3 error order", says: "missing index copy_n_idx",
		},
		"waived":  {later: []string{unique, up + "-- +tenantmig allow order all have it\n" + upsert}},
		"shipped": {later: []string{unique, up + upsert}, since: 3},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			all := seeded
			for i, text := range c.later {
				all = all.with(fmt.Sprintf("%d_step.sql", i+2), text)
			}
			brief, whole := f.findings(all, tenantmig.CheckOptions{InPlace: true, Since: c.since})
			equal(t, brief, c.brief)
			contains(t, whole, c.says)
			f.noScratchIsLeft()
		})
	}
}

func TestCheckRecommendsDirectivesThatWork(t *testing.T) {
	f := newFleet(t)
	const fill, index = "UPDATE t SET n = 0 WHERE n IS NULL;", "CREATE INDEX CONCURRENTLY by_n ON t (n);"
	all := seeded.with("2_fill.sql", up+fill).with("3_index.sql", noTx+index)
	mixed := all.
		with("4_few.sql", up+"UPDATE t SET n = 1 WHERE id = 1;\nDELETE FROM t WHERE t.id IN (7, 8) AND n > 0;\n"+
			"CREATE TABLE young (n int);\nUPDATE young SET n = 1;").
		with("5_mixed.sql", noTx+"ALTER TABLE t ADD m int;\nDELETE FROM t WHERE id = 9 OR n = 9;\n"+
			"CREATE INDEX CONCURRENTLY ON t (m);").
		with("6_unfit.sql", up+"UPDATE other SET n = 1;\nUPDATE t SET id = -id;\n"+
			"WITH one AS (SELECT 1 AS v) UPDATE t SET n = v FROM one;").
		with("7_waived.sql", up+"-- +tenantmig allow batch it is small\n"+fill)
	o := tenantmig.CheckOptions{InPlace: true, Advice: true}
	brief, whole := f.findings(mixed, o)
	equal(t, brief, "2 advice batch; 3 advice background; 5 advice batch; 5 advice background; "+
		"6 advice batch; 6 advice batch; 6 advice batch")
	contains(t, whole, "locked; add `-- +tenantmig batch 1000` and", "index, add `-- +tenantmig background`",
		"split the file", "give each index a name, and move it", "no primary key", "changes the primary key", "WITH")

	followed := all.with("2_fill.sql", inBatches(1000)+inBackground+fill).with("3_index.sql", noTx+inBackground+index)
	brief, _ = f.findings(followed, o)
	equal(t, brief, "")
	brief, _ = f.findings(all, tenantmig.CheckOptions{InPlace: true})
	equal(t, brief, "")
}

func TestCheckReportsAnOrdinaryFileBehindANewContractFile(t *testing.T) {
	f := newFleet(t)
	all := history(1).then("").then(asContract).then("").then("").then("-- +tenantmig allow behind-contract\n")
	for since, want := range map[int64]string{
		0: "4 advice behind-contract",
		2: "4 error behind-contract; 5 error behind-contract",
		3: "",
	} {
		brief, _ := f.findings(all, tenantmig.CheckOptions{InPlace: true, Advice: true, Since: since})
		equal(t, brief, want)
	}
}

func TestCheckOnATenantTakesItsOrderAndSparesItsBackfills(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	o := tenantmig.CheckOptions{Tenant: "acme"}
	brief, _ := f.findings(counters.then(inBackground+"ALTER TABLE c ADD m int;").then("SELECT m FROM c;"), o)
	equal(t, brief, "4 error fails")

	all := counters.with("3_fill.sql", inBatches(10)+inBackground+"UPDATE c SET n = n + one(id);")
	m := f.open(all)
	f.run(m)
	f.awaitRow55()
	brief, whole := f.findings(all.then("CREATE INDEX ON c (n);"), o)
	equal(t, brief, "4 warning blocking-index; 3 warning not-rehearsed")
	contains(t, whole, "some of its batches have committed")
	f.ok(m.Close())

	f.in("acme", "ALTER TABLE @.writes ALTER token SET STORAGE PLAIN;"+
		"INSERT INTO @.writes (token) SELECT repeat('x', 5000) FROM generate_series(1, 1500)")
	brief, whole = f.findings(all.with("4_large.sql", inBatches(10)+"DELETE FROM writes;"), o)
	equal(t, brief, "4 warning not-rehearsed")
	contains(t, whole, `all of table "writes" locked`)
}
