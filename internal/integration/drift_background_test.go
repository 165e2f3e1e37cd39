package integration

import (
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestDriftComparesATenantThatIsWithinABackgroundFile(t *testing.T) {
	f := newFleet(t)
	before := counters.with("3_fill.sql", inBatches(60)+"UPDATE c SET n = n + 1;")
	f.seed(before, "acme")
	all := before.
		with("4_index.sql", noTx+inBackground+"ALTER TABLE c ADD m int;\nCREATE INDEX CONCURRENTLY by_m ON c (m);").
		then("ALTER TABLE writes ADD a int;")
	checker := f.connect(all)
	drift := func() string { return fmt.Sprint(must(checker.Fleet().Drift(f.ctx, tenantmig.DriftOptions{}))) }
	f.Begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	m := f.open(all)
	f.run(m)
	f.awaitBackfill(m, "the transaction of pid")
	equal(t, f.applied("acme"), "1 2 3 5")
	equal(t, drift(), "{1 [] []}")

	f.ok(m.Close())
	f.Await("SELECT count(*) = 0 FROM pg_stat_activity " +
		"WHERE datname = current_database() AND state = 'active' AND query LIKE 'CREATE INDEX%'")
	f.in("acme", "ALTER TABLE @.c ADD stray int")
	equal(t, drift(), "{1 [{[acme] [extra column c.stray: integer]}] []}")
	f.noScratchIsLeft()
}

func TestASnapshotCoversBackgroundAndBatchFiles(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewDumpable(t))
	all := f.snapshotOf(files{}.with("1_base.sql", up+"CREATE TABLE c (id int PRIMARY KEY, n int DEFAULT 0);\n"+
		"INSERT INTO c SELECT generate_series(1, 100);").
		with("2_fill.sql", inBatches(60)+inBackground+"UPDATE c SET n = n + 1;").
		with("3_index.sql", noTx+inBackground+"CREATE INDEX CONCURRENTLY by_n ON c (n);"))
	m := f.open(all)
	f.create(m, "acme")
	equal(t, f.counts(), "1:100")
	equal(t, f.applied("acme"), "1 2 3")
	const oneTransaction = "SELECT count(DISTINCT xmin::text) FROM %s.goose_db_version WHERE version_id > 0"
	equal(t, f.text(fmt.Sprintf(oneTransaction, f.schema("acme"))), "1")
	equal(t, fmt.Sprint(must(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{}))), "{1 [] []}")
}
