package integration

import (
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// inSideSchema runs sql, in which %1$I stands for the tenant's schema with "_audit" after it.
func inSideSchema(sql string) string {
	return "DO 'BEGIN EXECUTE format(''" + sql + "'', current_schema() || ''_audit''); END';\n"
}

var sideLog = inSideSchema("CREATE SCHEMA %1$I; CREATE TABLE %1$I.log (tenant_id text, w bigint REFERENCES writes)")

func (f *fleet) sideSchemas() string {
	return f.text("SELECT count(*) FROM pg_namespace WHERE nspname ~ '_audit$'")
}

func TestCheckAndSnapshotSeeASideSchema(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewDumpable(t))
	migrations := history(1).then(inSideSchema("CREATE SCHEMA %1$I"))
	brief, whole := f.findings(migrations, tenantmig.CheckOptions{InPlace: true})
	contains(t, brief, "2 error outside-schema")
	contains(t, whole, "_audit")
	f.fails(second(f.connect(migrations).Fleet().Snapshot(f.ctx, tenantmig.SnapshotOptions{})),
		tenantmig.ErrRefused, "_audit")
	f.noScratchIsLeft()
}

func TestCheckSeesAFunctionWhosePathLeavesTheTenant(t *testing.T) {
	f := newFleet(t)
	function := func(name, path, body string) string {
		return up + "CREATE FUNCTION " + name + "() RETURNS void LANGUAGE plpgsql SET search_path " + path +
			" AS 'BEGIN " + body + "; END';"
	}
	brief, whole := f.findings(files{
		"1_base.sql":    up + "CREATE TABLE notes ();",
		"2_public.sql":  function("wipe", "= public", "DELETE FROM notes"),
		"3_current.sql": function("kept", "FROM CURRENT", "DELETE FROM notes"),
		"4_empty.sql":   function("pure", "= ''", "PERFORM now()"),
		"5_early.sql":   function("early", "= public, pg_temp", "DELETE FROM later"),
		"6_later.sql":   up + "CREATE TABLE later ();",
		"7_alter.sql":   up + "ALTER FUNCTION kept SET search_path = '';",
		"8_remedy.sql":  up + "ALTER FUNCTION wipe SET search_path FROM CURRENT;",
	}, tenantmig.CheckOptions{InPlace: true})
	equal(t, brief, "2 error outside-schema; 5 warning outside-schema; 6 error outside-schema; 7 error outside-schema")
	contains(t, whole, "function wipe()", "notes", "FROM CURRENT")
}

func TestASideSchemaStopsAMoveUntilAFileTakesItIn(t *testing.T) {
	f, far, servers := twoServers(t)
	migrations := history(1).then(inSideSchema("CREATE SCHEMA %1$I; CREATE TABLE %1$I.log AS SELECT 1 AS n"))
	f.seed(migrations, "acme")
	f.fails(second(f.open(migrations, servers).Tenants().Move(f.ctx, "acme", farSchema)),
		tenantmig.ErrRefused, "_audit")
	equal(t, made(far), 0)
	m := f.open(migrations.then(inSideSchema("CREATE TABLE log AS TABLE %1$I.log; DROP SCHEMA %1$I CASCADE")), servers)
	f.ok(f.up(m, tenantmig.Rollout{})())
	old := f.text("SELECT schema_name FROM global.tenant")
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))

	f.Exec("CREATE SCHEMA " + old + "_audit") // as an older build's move left it
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, f.sideSchemas(), "0")
}

func TestDeleteTakesTheTenantsSideSchemaAndNoOthers(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then(sideLog))
	f.create(m, "acme", "other")
	side := f.text("SELECT schema_name || '_audit' FROM global.tenant WHERE id = 'acme'")
	f.Exec("CREATE VIEW public.report AS TABLE " + side + ".log")
	f.fails(m.Tenants().Delete(f.ctx, "acme"), tenantmig.ErrRefused, "view report")
	f.Exec("DROP VIEW public.report")
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, f.sideSchemas()+f.text("SELECT to_regnamespace($1)", side), "1")
}

func TestDeleteDoesNotGuessAtTheSideSchemaOfAnAdoptedTenant(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE SCHEMA shop; CREATE SCHEMA shop_audit; CREATE SCHEMA shop_eu; CREATE SCHEMA shop_eu_audit; " +
		"CREATE SCHEMA shopping; CREATE TABLE shop.t (); CREATE TABLE shop_eu.t ()")
	m := f.open(history(1))
	for _, name := range []string{"shop", "shop_eu"} {
		equal(t, len(must(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: name, Baseline: 1})).Adopted), 1)
	}
	f.fails(m.Tenants().Delete(f.ctx, "shop"), tenantmig.ErrRefused, "shop_audit")
	f.Exec("DROP SCHEMA shop_audit")
	f.ok(m.Tenants().Delete(f.ctx, "shop"))
	equal(t, f.text("SELECT count(*) FROM pg_namespace WHERE nspname ~ '^shop'"), "3")
}

func TestDeletingSharedRowsTakesThoseInASideSchema(t *testing.T) {
	f := newFleet(t)
	m := f.open(sharedHistory().then(sideLog))
	f.createShared(m, "a", "b")
	log := f.text("SELECT schema_name || '_audit.log' FROM global.tenant WHERE id = 'a'")
	f.Exec("INSERT INTO " + log + " VALUES ('a'), ('b')")
	f.ok(m.Tenants().Delete(f.ctx, "a"))
	equal(t, f.text("SELECT array_agg(tenant_id) FROM "+log), "{b}")
}

func TestASchemaWithTheTenantsRandomSuffixIsDroppedOrNamed(t *testing.T) {
	f, _, servers := twoServers(t)
	m := f.open(history(1).then("DO 'BEGIN EXECUTE format(''CREATE SCHEMA %I'', "+
		"replace(current_schema(), ''tenant_'', ''log_'') || ''_audit''); END';"), servers)
	for _, id := range []string{"acme", "other"} {
		f.ok(second(m.Tenants().Create(f.ctx, id, atHome)))
	}
	// No file made this one, so only its name speaks for it.
	byHand := f.text("SELECT 'copy_' || right(schema_name, 12) FROM global.tenant WHERE id = 'acme'")
	f.Exec("CREATE SCHEMA " + byHand)
	f.fails(m.Tenants().Delete(f.ctx, "acme"), tenantmig.ErrRefused, byHand)
	f.Exec("DROP SCHEMA " + byHand)
	f.fails(second(m.Tenants().Move(f.ctx, "acme", farSchema)), tenantmig.ErrRefused, "log_acme")
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, f.sideSchemas(), "1")
}
