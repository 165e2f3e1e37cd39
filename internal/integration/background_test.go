package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
)

const (
	inBackground = "-- +tenantmig background\n"
	asContract   = "-- +tenantmig contract\n"
)

// applied lists a tenant's files as they were applied.
func (f *fleet) applied(id string) string {
	f.t.Helper()
	return f.text("SELECT string_agg(version_id::text, ' ' ORDER BY id) FROM " + f.schema(id) +
		".goose_db_version WHERE version_id > 0")
}

func (f *fleet) backfills(m *tenantmig.Migrator) string {
	var all []string
	for _, b := range must(m.Fleet().Status(f.ctx)).Backfills {
		all = append(all, fmt.Sprint(b.Tenant, " ", b.File, " ", b.Rows, " ", b.Running, " ", b.Waiting))
	}
	return strings.Join(all, "; ")
}

func (f *fleet) awaitBackfill(m *tenantmig.Migrator, says string) {
	f.t.Helper()
	f.eventually("status to say "+says, func() bool { return strings.Contains(f.backfills(m), says) })
}

func TestNoRequestWaitsForABackgroundFile(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	all := history(1).then(inBackground + waitAtGate).then("").then(asContract)
	m, other := f.open(all), f.open(all)
	equal(t, get(m, "acme"), "200 3")
	f.awaitGate(1)
	equal(t, get(other, "acme"), "200 3")
	equal(t, must(other.Finished(f.as(other, "acme"), 2)), false)
	equal(t, must(other.Finished(f.as(other, "acme"), 3)), true)
	equal(t, must(m.Fleet().Reached(f.ctx, 3)), false)
	equal(t, must(f.connect(nil).Fleet().Reached(f.ctx, 3)), false)
	f.create(other, "acme")
	f.awaitBackfill(m, "acme 2_step.sql 0 true")

	f.openGate()
	f.awaitAll(4)
	equal(t, f.applied("acme"), "1 3 2 4")
	f.eventually("the handler to learn", func() bool { return must(other.Finished(f.as(other, "acme"), 2)) })
	f.eventually("Reached", func() bool { return must(m.Fleet().Reached(f.ctx, 4)) })
	equal(t, f.backfills(m), "")
	f.create(m, "new")
	equal(t, f.applied("new"), "1 2 3 4")
	f.at(4, "acme", "new")
}

func TestABackgroundFileGivesWayToALaterBuildAndGoesOn(t *testing.T) {
	t.Parallel()
	const index = "CREATE INDEX CONCURRENTLY by_token ON writes (token);"
	for name, file := range map[string]string{
		"a transaction": up + inBackground + "INSERT INTO applied VALUES (2);\n" + waitAtGate +
			"CREATE INDEX by_token ON writes (token);",
		"an index": noTx + inBackground + "INSERT INTO applied VALUES (2);\n" + index,
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			report := f.Begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
			all := history(1).with("2_slow.sql", file)
			old := f.open(all)
			f.run(old)
			f.awaitBackfill(old, "2_slow.sql 0 true")
			if name == "an index" {
				f.awaitBackfill(old, "the transaction of pid")
			}

			all = all.with("3_bare.sql", noTx+"INSERT INTO applied VALUES (3);\nALTER TABLE writes ADD a int;")
			equal(t, get(f.open(all), "acme"), "200 3")
			f.awaitBackfill(old, "2_slow.sql 0 true")
			all = all.then("ALTER TABLE writes ADD b int;")
			f.run(f.open(all))
			f.Await("SELECT schema_version = 4 FROM global.tenant")

			f.openGate()
			f.ok(report.Rollback(f.ctx))
			f.Await("SELECT count(*) = 5 FROM " + f.schema("acme") + ".goose_db_version")
			f.awaitAll(4)
			equal(t, f.applied("acme"), "1 3 4 2")
			equal(t, f.indexes("acme"), "by_token,writes_pkey")
			f.at(4, "acme")
		})
	}
}

func TestPauseSuspensionAndDeletionStopABackgroundFile(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	m := f.open(history(1).then(inBackground + waitAtGate))
	f.run(m)
	f.awaitBackfill(m, "true")
	f.ok(m.Fleet().Pause(f.ctx))
	f.awaitGate(0)
	f.awaitBackfill(m, "false")
	equal(t, get(m, "acme"), "200 1")
	f.ok(m.Fleet().Resume(f.ctx))
	f.awaitGate(1)
	f.ok(m.Tenants().Suspend(f.ctx, "acme"))
	f.awaitGate(0)
	f.ok(m.Tenants().Unsuspend(f.ctx, "acme"))
	equal(t, get(m, "acme"), "200 1")
	f.awaitGate(1)
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, f.backfills(m), "")
}

func TestABackgroundFileThatFailsTakesNoTenantDown(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	broken := history(1).then(inBackground + "SELECT 1/0;").then("")
	m := f.open(broken)
	f.fails(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})), tenantmig.ErrMigrationFailed, "2_step.sql")
	equal(t, get(m, "acme"), "200 3")
	f.fails(second(m.Tenants().Create(f.ctx, "new")), tenantmig.ErrMigrationFailed, "2_step.sql")
	equal(t, get(m, "new"), "503 tenant_migration_failed")
	f.fails(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})), tenantmig.ErrMigrationFailed, "2 left behind")
	equal(t, get(f.open(broken.then("")), "acme"), "200 4")

	must(f.open(history(1).then(inBackground).then("").then("")).Fleet().Up(f.ctx, tenantmig.Rollout{}))
	f.at(4, "acme", "new")
}

func TestARerunnableFileRunsAgainAfterAnInterruption(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	const commits = "DELETE FROM applied WHERE v = 2;\n-- +goose StatementBegin\n" +
		"DO $$ BEGIN INSERT INTO applied VALUES (2); COMMIT; " +
		"WHILE (SELECT last_value FROM public.gate) = 1 LOOP PERFORM pg_sleep(0.02); END LOOP; END $$;\n" +
		"-- +goose StatementEnd\n"
	f.fails(f.openError(history(1).with("2_fill.sql", noTx+inBackground+commits)), nil, "2_fill.sql:6", "rerunnable")
	all := history(1).with("2_fill.sql", noTx+"-- +tenantmig rerunnable\n"+commits)
	first := f.open(all)
	f.run(first)
	f.Await("SELECT count(*) = 2 FROM " + f.schema("acme") + ".applied")
	f.ok(first.Close())
	f.openGate()
	equal(t, get(f.open(all), "acme"), "200 2")
	f.at(2, "acme")
}

func TestANewTenantFromASpareHasItsFilesInOrder(t *testing.T) {
	f := newFleet(t)
	old := f.open(history(1), spares(1))
	f.run(old)
	f.awaitSpares(1, 1)
	f.ok(old.Close())
	f.create(f.open(history(1).then(inBackground).then(""), spares(1)), "acme")
	equal(t, f.text("SELECT count(*) FROM global.tenant"), "1")
	equal(t, f.applied("acme"), "1 2 3")
}

func TestAnExplicitMinVersionOutranksAHeldContractFile(t *testing.T) {
	f := newFleet(t)
	old := f.open(history(1))
	f.create(old, "acme")
	var log logBuffer
	m := f.open(history(1).then(asContract).then(""), log.option, func(c *tenantmig.Config) { c.MinVersion = 3 })
	contains(t, log.String(), "MinVersion asks for 3_step.sql")
	f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrUnavailable, "MinVersion", "2_step.sql waits for older")
	f.ok(old.Close())
	f.awaitGet(m, "acme", "200 3")
}

func TestWavesAndTheBreakerHoldABackgroundFile(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "canary", "acme")
	m := f.open(history(1).then(inBackground + waitAtGate + "SELECT 1/0;"))
	f.ok(m.Tenants().SetWave(f.ctx, "canary", tenantmig.CanaryWave))
	done := f.up(m, tenantmig.Rollout{})
	f.awaitBackfill(m, "canary 2_step.sql 0 true")
	equal(t, get(m, "acme"), "200 1")
	f.openGate()
	f.fails(done(), tenantmig.ErrHalted)
	equal(t, get(m, "acme")+", "+get(m, "canary"), "200 1, 200 1")
	f.ok(m.Close())
	equal(t, f.text("SELECT claims FROM global.tenant WHERE id = 'acme'"), "1")
}
