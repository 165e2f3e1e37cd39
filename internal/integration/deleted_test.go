package integration

import (
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestDeleteTakesTheDatabaseThatAMoveCouldNotDrop(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB CREATEROLE")
	m := f.open(history(1))
	old := must(m.Tenants().Create(f.ctx, "acme", tenantmig.CreateOptions{Isolation: tenantmig.OwnDatabase})).Schema
	f.Exec("ALTER DATABASE " + old + " IS_TEMPLATE true") // which PostgreSQL will not drop
	for range 2 {
		f.fails(second(m.Tenants().Move(f.ctx, "acme", backHome)), nil, "old copy is not dropped")
	}
	f.fails(m.Tenants().Delete(f.ctx, "acme"), nil, old)
	f.Exec("ALTER DATABASE " + old + " IS_TEMPLATE false")
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, made(f.DB), 0)
	equal(t, f.text("SELECT count(*) FROM global.tenant"), "0")
}

func TestDeleteDropsADatabaseThatAutovacuumIsWorkingIn(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewOn(t, pgtest.NewServer(t)))
	f.grant("CREATEDB CREATEROLE")
	f.Admin("ALTER SYSTEM SET autovacuum_naptime = 1")
	f.Admin("SELECT pg_reload_conf()")
	m := f.open(history(1).then("CREATE TABLE slow WITH (autovacuum_vacuum_cost_delay = 100, " +
		"autovacuum_vacuum_cost_limit = 1) AS SELECT generate_series(1, 100000);"))
	own := must(m.Tenants().Create(f.ctx, "acme", tenantmig.CreateOptions{Isolation: tenantmig.OwnDatabase}))
	f.Await(`SELECT EXISTS (SELECT FROM pg_locks l JOIN pg_stat_activity a USING (pid)
		WHERE datname = $1 AND usename IS NULL AND mode = 'ShareUpdateExclusiveLock' AND relation >= 16384)`,
		own.Schema)
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, made(f.DB), 0)
}

func TestDeleteTakesTheTargetOfAMoveThatWasUndone(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB CREATEROLE")
	m := f.open(history(1))
	f.create(m, "acme")
	var target string
	f.fails(second(m.Tenants().Move(f.ctx, "acme", tenantmig.MoveOptions{Progress: func(p tenantmig.MoveProgress) {
		if p.Step == "verifying" {
			target = f.text("SELECT database FROM global.tenant WHERE status = 'staging'")
			f.Exec("ALTER DATABASE " + target + " IS_TEMPLATE true")
			panic("cut off")
		}
	}})), nil, "cut off")
	f.Exec("ALTER DATABASE " + target + " IS_TEMPLATE false")
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, made(f.DB), 0)
}

func TestDeleteNamesACopyThatTheRegistryForgot(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB CREATEROLE")
	m := f.open(history(1))
	f.create(m, "acme")
	f.ok(second(m.Tenants().Move(f.ctx, "acme", tenantmig.MoveOptions{KeepSource: true})))
	kept := f.text("SELECT schema_name FROM global.tenant WHERE status = 'kept'")
	f.Exec("DELETE FROM global.tenant WHERE status = 'kept'; ALTER SCHEMA " + kept + " RENAME TO put_aside")
	f.fails(m.Tenants().Delete(f.ctx, "acme"), nil, "put_aside")
	equal(t, f.text("SELECT to_regnamespace('put_aside')"), "put_aside")
}

func (f *fleet) largeObjects() string {
	return f.text("SELECT array_agg(oid ORDER BY oid) FROM pg_largeobject_metadata")
}

func TestDeleteTakesLargeObjectsThatNoOtherTenantUses(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB CREATEROLE")
	m := f.open(history(1).then("CREATE DOMAIN blob AS oid;\n"+
		"CREATE TABLE files (tenant_id text DEFAULT current_setting('app.current_tenant_id'), one blob, many oid[]);\n"+
		policy("files")), func(c *tenantmig.Config) { c.TenantRoles = true })
	f.create(m, "a", "b")
	f.Exec("SELECT lo_create(5)")
	f.ok(second(m.DB().Exec(f.as(m, "b"), "SELECT lo_create(6); INSERT INTO files (one) VALUES (3)")))
	f.ok(second(m.DB().Exec(f.as(m, "a"), "SELECT lo_create(4); "+
		"INSERT INTO files (one, many) VALUES (lo_create(1), ARRAY[lo_create(2), lo_create(3), 6])")))
	f.fails(second(m.Tenants().Move(f.ctx, "b", tenantmig.MoveOptions{})), tenantmig.ErrRefused, "lo_unlink")

	f.Exec("COMMENT ON LARGE OBJECT 3 IS 'logo'")
	f.Admin("CREATE TABLE public.closed (o oid)")
	f.fails(m.Tenants().Delete(f.ctx, "a"), nil, "large objects", "public.closed")
	f.Admin("GRANT SELECT ON public.closed TO " + f.Name)
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	equal(t, f.largeObjects()+f.text("SELECT obj_description(3, 'pg_largeobject')"), "{3,5,6}logo")
	equal(t, f.text("SELECT relforcerowsecurity FROM pg_class WHERE relname = 'files'"), "true")
	f.ok(m.Tenants().Delete(f.ctx, "b"))
	equal(t, f.largeObjects(), "{5}")
	equal(t, made(f.DB), 0)
}

func TestDeletingSharedRowsTakesTheirLargeObjects(t *testing.T) {
	f := newFleet(t)
	m := f.open(sharedHistory().then("ALTER TABLE notes ADD body oid;\n" +
		"CREATE TABLE covers (folder int REFERENCES folders ON DELETE CASCADE, image oid);"))
	f.createShared(m, "a", "b")
	f.ok(second(m.DB().Exec(f.as(m, "a"), "INSERT INTO notes (body) VALUES (lo_create(1)), (lo_create(2)); "+
		"INSERT INTO folders (id) VALUES (7)")))
	f.ok(second(m.DB().Exec(f.as(m, "b"), "INSERT INTO notes (body) VALUES (2), (lo_create(3)); "+
		"INSERT INTO folders (id) VALUES (8)")))
	f.in("a", "INSERT INTO @.covers VALUES (7, lo_create(4)), (8, lo_create(5))")
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	equal(t, f.largeObjects(), "{2,3,5}")
	f.ok(m.Tenants().Delete(f.ctx, "b"))
	equal(t, f.largeObjects(), "")
}

func TestDeletingSharedRowsNamesAViewThatStillHoldsThem(t *testing.T) {
	f := newFleet(t)
	m := f.open(sharedHistory())
	f.createShared(m, "a")
	f.ok(second(m.DB().Exec(f.as(m, "a"), "INSERT INTO notes DEFAULT VALUES")))
	const asA = "SET LOCAL app.current_tenant_id = 'a'; "
	f.in("a", asA+"CREATE MATERIALIZED VIEW @.latest AS TABLE @.notes")
	f.fails(m.Tenants().Delete(f.ctx, "a"), nil, "materialized view latest")
	f.in("a", asA+"REFRESH MATERIALIZED VIEW @.latest")
	f.ok(m.Tenants().Delete(f.ctx, "a"))
}

func TestASharedTenantThatNoTableHasAColumnForCanBeDeleted(t *testing.T) {
	f := newFleet(t)
	m := f.open(sharedHistory())
	f.createShared(m, "a")
	f.in("a", "DROP TABLE @.notes, @.folders")
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	f.fails(second(m.Tenants().Get(f.ctx, "a")), tenantmig.ErrNotFound)
}

func TestAnotherLargeObjectStopsNoMoveOrDeletionUnderAPolicy(t *testing.T) {
	f, _, servers := twoServers(t)
	m := f.open(history(1).then("CREATE TABLE files (tenant_id text, o oid);\n"+policy("files")), servers)
	f.Exec("SELECT lo_create(5)")
	for _, id := range []string{"moves", "goes"} {
		f.ok(second(m.Tenants().Create(f.ctx, id, atHome)))
		f.ok(second(m.DB().Exec(f.as(m, id), "INSERT INTO files VALUES ($1, 7)", id)))
	}
	f.ok(m.Tenants().Delete(f.ctx, "goes"))
	f.ok(second(m.Tenants().Move(f.ctx, "moves", farSchema)))
	equal(t, f.largeObjects(), "{5}")
}

func TestLargeObjectsAreFoundWithinCompositeColumns(t *testing.T) {
	f, _, servers := twoServers(t)
	m := f.open(history(1).then("CREATE TYPE att AS (name text, o oid); CREATE DOMAIN atts AS att[];\n"+
		"CREATE TYPE mail AS (parts atts); CREATE TABLE files (one att, deep mail[]);"), servers)
	for _, id := range []string{"a", "b"} {
		f.ok(second(m.Tenants().Create(f.ctx, id, atHome)))
	}
	f.in("a", "INSERT INTO @.files VALUES (('x', lo_create(1)), "+
		"ARRAY[ROW(ARRAY[('y', lo_create(2)), ('z', lo_create(3))]::@.att[])]::@.mail[])")
	f.in("b", "INSERT INTO @.files VALUES (('x', 3))")
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	equal(t, f.largeObjects(), "{3}")
	f.fails(second(m.Tenants().Move(f.ctx, "b", farSchema)), tenantmig.ErrRefused, "lo_unlink")
}
