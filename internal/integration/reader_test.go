package integration

import (
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
)

// deleteBehind deletes a tenant while a transaction has read a table. It checks that the
// deletion waits for that, says so, and never queues for a lock, which would stall all others.
func (f *fleet) deleteBehind(m *tenantmig.Migrator, events *recorder, id, table string) {
	f.t.Helper()
	reader := f.Begin("LOCK " + table + " IN ACCESS SHARE MODE")
	queued := f.peak("SELECT count(*) FROM pg_locks WHERE NOT granted AND relation IS NOT NULL " +
		"AND database = (SELECT oid FROM pg_database WHERE datname = current_database())")
	deleted := background(f.t, func() error { return m.Tenants().Delete(f.ctx, id) })
	blocked := events.await(f.t, tenantmig.EventBlocked, 1)[0]
	equal(f.t, queued(), 0)
	contains(f.t, blocked.Detail, fmt.Sprint("pid ", reader.Conn().PgConn().PID()), table)
	contains(f.t, fmt.Sprint(must(m.Fleet().Status(f.ctx)).Waiting), id, table)
	f.ok(reader.Rollback(f.ctx))
	f.ok(deleted())
	equal(f.t, len(must(m.Fleet().Status(f.ctx)).Waiting), 0)
}

func TestDeletingSharedRowsDoesNotWaitForAReader(t *testing.T) {
	f := newFleet(t)
	m := f.open(sharedHistory())
	f.createShared(m, "a", "b")
	for _, id := range []string{"a", "b"} {
		f.ok(f.execAs(m, id, "INSERT INTO notes DEFAULT VALUES"))
	}
	reader := must(m.DB().Begin(f.as(m, "b")))
	defer func() { _ = reader.Rollback(f.ctx) }()
	f.ok(second(reader.Exec(f.ctx, "SELECT FROM notes, folders")))
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	f.ok(reader.Rollback(f.ctx))
	f.in("b", "ALTER TABLE @.notes NO FORCE ROW LEVEL SECURITY")
	equal(t, f.text("SELECT string_agg(tenant_id, ',') FROM "+f.schema("b")+".notes"), "b")
}

func TestADeletionThatMustLiftThePoliciesStallsNobody(t *testing.T) {
	f := newFleet(t)
	var events recorder
	const hiding = "CREATE POLICY filed ON notes AS RESTRICTIVE FOR SELECT USING (folder IS NOT NULL);"
	m := f.open(sharedHistory().then(hiding), events.hook)
	f.createShared(m, "a", "b")
	f.ok(f.execAs(m, "a", "INSERT INTO notes DEFAULT VALUES"))
	notes := f.text("SELECT schema_name FROM global.tenant WHERE id = 'a'") + ".notes"
	f.deleteBehind(m, &events, "a", notes)
	f.Exec("ALTER TABLE " + notes + " NO FORCE ROW LEVEL SECURITY")
	equal(t, f.text("SELECT count(*) FROM "+notes), "0")
}

func TestAWaitingDeletionDoesNotStallTheReadersOfAGlobalTable(t *testing.T) {
	f := newFleet(t)
	var events recorder
	f.Exec("CREATE TABLE public.countries (code text PRIMARY KEY)")
	m := f.open(history(1).then("CREATE TABLE offices (country text REFERENCES public.countries);"), events.hook)
	f.create(m, "acme")
	f.deleteBehind(m, &events, "acme", "public.countries")
	equal(t, f.schemas(), "0")
}
