package integration

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
)

func TestADetachOutlastsAReaderAndIsFinalizedAfterAnInterruption(t *testing.T) {
	f := newFleet(t)
	before := history(1).then("CREATE TABLE p (id int) PARTITION BY LIST (id);\n" +
		`CREATE TABLE "P1" PARTITION OF p FOR VALUES IN (1);`)
	f.seed(before, "acme")
	reader := f.Begin("SELECT FROM " + f.schema("acme") + ".p")
	all := before.with("3_detach.sql",
		noTx+"INSERT INTO applied VALUES (3);\n"+`ALTER TABLE p DETACH PARTITION "P1" CONCURRENTLY;`)
	first := f.open(all, func(c *tenantmig.Config) { c.LockTimeout = 50 * time.Millisecond })
	f.run(first)
	f.Await("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() " +
		"AND query LIKE 'ALTER TABLE p DETACH%' AND wait_event_type = 'Lock' AND query_start < now() - interval '0.5s'")
	f.ok(first.Close())
	equal(t, f.text("SELECT inhdetachpending FROM pg_inherits"), "true")
	f.ok(reader.Rollback(f.ctx))
	equal(t, get(f.open(all), "acme"), "200 3")
	equal(t, f.text("SELECT count(*) FROM pg_inherits"), "0")
	f.at(3, "acme")
}

func TestASignUpWaitsForNoOldSnapshot(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).with("2_index.sql", noTx+"CREATE UNIQUE INDEX CONCURRENTLY gone ON writes (token);\n"+
		"DROP INDEX CONCURRENTLY gone;\ncreate index concurrently on writes (token);\n"+
		"REINDEX TABLE CONCURRENTLY writes;"))
	f.Begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	ctx, cancel := context.WithTimeout(f.ctx, time.Minute)
	defer cancel()
	f.ok(second(m.Tenants().Create(ctx, "acme")))
	equal(t, f.indexes("acme"), "writes_pkey,writes_token_idx")
}

func TestAFaultThatWouldOnlyRecurIsNotRetried(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	fails := func(m *tenantmig.Migrator, says string) {
		t.Helper()
		ctx, cancel := context.WithTimeout(f.ctx, time.Minute)
		defer cancel()
		f.fails(second(m.Ensure(ctx, "acme")), tenantmig.ErrMigrationFailed, says)
		equal(t, f.state("acme"), "1 Failed")
		f.ok(m.Close())
	}
	fails(f.open(history(1).then("DO 'BEGIN RAISE undefined_file; END';")), "58P01")
	fails(f.open(history(1).then("SET TRANSACTION READ ONLY;")), "25006")
	fails(f.open(history(1), goTx(2, func(context.Context, *sql.Tx) error { return context.Canceled })), "canceled")
}

func TestARollbackOfOneTenantTakesOneClaim(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(12))
	f.create(m, "acme")
	must(m.Fleet().Down(f.ctx, tenantmig.Rollout{To: 1, Tenants: []string{"acme"}}))
	f.at(1, "acme")
	equal(t, f.text("SELECT claims FROM global.tenant"), "2")
}

func TestASignUpThatGivesUpNamesWhatItWaitedFor(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE TABLE public.plans (id int PRIMARY KEY)")
	holder := f.Begin("LOCK public.plans")
	m := f.open(history(1).then("ALTER TABLE writes ADD plan int REFERENCES public.plans;"))
	blocker := fmt.Sprint("blocked by pid ", holder.Conn().PgConn().PID())
	f.eventually("the cause", func() bool {
		ctx, cancel := context.WithTimeout(f.ctx, time.Second)
		defer cancel()
		return strings.Contains(fmt.Sprint(second(m.Tenants().Create(ctx, "acme"))), blocker)
	})
}
