package integration

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestAHistoryHasTheSameEffectAsUnderStockGoose(t *testing.T) {
	t.Setenv("TENANTMIG_TEST_GREETING", "hello")
	f := fleetOn(t, pgtest.New(t))
	all := files{
		"20240101000000_tables.sql": "-- a comment first\n" + up + `CREATE TYPE mood AS ENUM ('ok');
CREATE TABLE notes (id serial PRIMARY KEY, body text, mood mood); CREATE TABLE log (body text); -- two on a line
-- +goose StatementBegin
CREATE FUNCTION logged() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO log VALUES (NEW.body); -- it's a comment
  RETURN NEW;
END $$;
CREATE CONSTRAINT TRIGGER logged AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION logged();
CREATE FUNCTION twice(int) RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN $1 * 2 END; END;
CREATE RULE quiet AS ON DELETE TO log DO INSTEAD (SELECT 1; SELECT 2);
-- +goose StatementEnd
INSERT INTO notes (body) VALUES (E'it\'s; 100% ?'), ('$1');` + down + "DROP TABLE notes;",
		"20240102000000_env.sql": up + "-- +goose ENVSUB ON\n" +
			"INSERT INTO notes (body) VALUES ('${TENANTMIG_TEST_GREETING} ${TENANTMIG_TEST_UNSET:-world}');\n" +
			"-- +goose ENVSUB OFF\nINSERT INTO notes (body) VALUES ('${AS_IS}');",
		"20240103000000_bare.sql": noTx + "ALTER TYPE mood ADD VALUE 'great';\nUPDATE notes SET mood = 'great';\n" +
			"CREATE INDEX CONCURRENTLY ON notes (lower(body));\nVACUUM notes;",
		"20240104000000_wrapped.sql": up + "BEGIN;\nSAVEPOINT s;\nDELETE FROM notes;\nROLLBACK TO s;\n" +
			"ALTER TABLE notes ADD COLUMN n int DEFAULT twice(2);\nCOMMIT;",
		"20240105000000_empty.sql": up + "-- nothing" + down,
	}
	inSubfolder := files{}
	for name, text := range all {
		inSubfolder["db/migrations/"+name] = text
	}
	f.ok(second(f.stockGoose("stock", all).Up(f.ctx)))
	f.create(f.open(inSubfolder), "acme")

	conn := must(f.Pool.Acquire(f.ctx))
	defer conn.Release()
	ours := must(inspect.Read(f.ctx, conn.Conn(), strings.Trim(f.schema("acme"), `"`), nil))
	equal(t, inspect.Summary(inspect.Diff(ours, must(inspect.Read(f.ctx, conn.Conn(), "stock", nil)))), "")
	for _, table := range []string{
		"notes t",
		"log t",
		"goose_db_version, LATERAL (SELECT id, version_id, is_applied) t",
	} {
		rows := "SELECT array_agg(t::text ORDER BY t::text) FROM %s." + table
		equal(t, f.text(fmt.Sprintf(rows, f.schema("acme"))), f.text(fmt.Sprintf(rows, "stock")))
	}
	contains(t, f.text("SELECT array_agg(body) FROM stock.log"), "hello world", "${AS_IS}")
}

func TestGoMigrationsRunOnTheLockedConnectionAndKnowTheirTenant(t *testing.T) {
	f := newFleet(t)
	const note = "INSERT INTO writes (token) SELECT $1::text || count(*) FROM pg_locks " +
		"WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
	var kept *sql.DB
	m := f.open(history(1), goTx(2, func(ctx context.Context, tx *sql.Tx) error {
		tenant, _ := tenantmig.FromContext(ctx)
		return second(tx.ExecContext(ctx, note, tenant.ID))
	}), func(c *tenantmig.Config) {
		c.GoMigrations = append(c.GoMigrations, goDB(3, func(ctx context.Context, db *sql.DB) error {
			tenant, _ := tenantmig.FromContext(ctx)
			kept = db
			must(db.ExecContext(ctx, "CREATE INDEX CONCURRENTLY ON writes (token)"))
			tx := must(db.Begin())
			must(must(tx.Prepare(note)).Exec(tenant.ID))
			return tx.Commit()
		}))
	})
	f.create(m, "acme")
	equal(t, f.value(f.as(m, "acme"), m, "SELECT string_agg(token, ' ') FROM writes"), "acme1 acme1")
	f.fails(second(kept.Exec("SELECT 1")), nil, "closed")
}

func TestAWrappedFileStaysAtomicWithItsHistoryRow(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	f.in("acme", "ALTER TABLE @.goose_db_version ADD CHECK (version_id < 2)")
	wrapped := history(1).with("2_wrapped.sql", up+"BEGIN;\nINSERT INTO applied VALUES (2);\nCOMMIT;")
	equal(t, get(f.open(wrapped), "acme"), "503 tenant_migration_failed")
	equal(t, f.text("SELECT array_agg(v) FROM "+f.schema("acme")+".applied"), "{1}")
}

func TestAFileThatRedirectsTheSearchPathChangesNothingOutside(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	f.Exec("CREATE TABLE public.precious ()")
	f.fails(f.openError(history(1).then("SET search_path TO public;\nDROP TABLE precious;")),
		nil, "2_step.sql:3", "search path")
	const hidden = "DO 'BEGIN EXECUTE ''SET search'' || ''_path = public''; END';\nDROP TABLE precious;"
	for _, text := range []string{up + hidden, noTx + hidden} {
		f.fails(second(f.open(history(1).with("2_a.sql", text)).Ensure(f.ctx, "acme")),
			tenantmig.ErrMigrationFailed, "changed the search path")
	}
	equal(t, get(f.open(history(1).then("DROP TABLE IF EXISTS precious;")), "acme"), "200 2")
	equal(t, f.text("SELECT to_regclass('public.precious')"), "precious")
}

func TestAnExtensionIsInstalledOnceAndNeverDropped(t *testing.T) {
	f := newFleet(t)
	ids := tenants(8)
	f.seed(history(1), ids...)
	m := f.open(history(1).with("2_ext.sql", up+`CREATE EXTENSION citext;
CREATE EXTENSION IF NOT EXISTS "uuid-ossp" WITH SCHEMA public;
CREATE EXTENSION IF NOT EXISTS plpgsql WITH SCHEMA pg_catalog;
DO 'BEGIN CREATE EXTENSION IF NOT EXISTS hstore; END';
CREATE TABLE people AS SELECT 'Ann'::citext AS name, uuid_generate_v4() AS id, ''::hstore AS h;`+
		down+"DROP TABLE people;\nDROP EXTENSION citext CASCADE;"))
	f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 8})))
	equal(t, f.text("SELECT string_agg(DISTINCT extnamespace::regnamespace::text, ',') FROM pg_extension "+
		"WHERE extname <> 'plpgsql'"), "extensions")
	f.ok(second(m.Fleet().Down(f.ctx, tenantmig.Rollout{To: 1, Tenants: ids[:1]})))
	f.ok(m.Tenants().Delete(f.ctx, ids[1]))
	equal(t, f.value(f.as(m, ids[2]), m, "SELECT name FROM people WHERE name = 'ANN'"), "Ann")
}

func TestAnExtensionThatLivesElsewhereNamesTheSetting(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE EXTENSION citext SCHEMA public")
	uses := history(1).then("CREATE EXTENSION IF NOT EXISTS citext;\nALTER TABLE writes ADD c citext;")
	f.fails(f.openError(uses), nil, `lives in schema "public"`, "Config.SharedSchemas")
	f.create(f.open(uses, func(c *tenantmig.Config) { c.SharedSchemas = []string{"public"} }), "other")
	f.fails(second(f.connect(uses).Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "*", DryRun: true})),
		nil, `lives in schema "public"`)
}

func TestAnExtensionNeverLandsInATenantsSchema(t *testing.T) {
	f := newFleet(t)
	dynamic := history(1).then("DO 'BEGIN EXECUTE format(''CREATE EXTENSION %I'', ''hstore''); END';")
	f.fails(second(f.open(dynamic).Tenants().Create(f.ctx, "acme")),
		tenantmig.ErrMigrationFailed, "installed an extension in the tenant's schema")
	equal(t, f.text("SELECT count(*) FROM pg_extension WHERE extname = 'hstore'"), "0")
}

func TestAnEditedFileStopsOpenUntilItIsAccepted(t *testing.T) {
	f := newFleet(t)
	f.seed(history(2), "acme")
	edited := history(2).with("2_step.sql", history(2)["2_step.sql"]+"\n-- a remark")
	f.fails(f.openError(edited), nil, "2_step.sql was edited", "repair")
	equal(t, fmt.Sprint(must(f.connect(edited).Fleet().Repair(f.ctx)).Accepted), "[2_step.sql]")
	f.seed(edited, "new")
	f.seed(history(2), "old")

	// A file that is applied nowhere, or no longer, may change.
	f.ok(f.openError(history(2).then("SELECT 1;")))
	m := f.open(history(2).then("SELECT 2;"))
	equal(t, get(m, "acme"), "200 3")
	f.fails(f.openError(history(2).then("SELECT 3;")), nil, "3_step.sql was edited")
	f.ok(second(m.Fleet().Down(f.ctx, tenantmig.Rollout{To: 2})))
	f.ok(m.Fleet().Resume(f.ctx))
	equal(t, get(f.open(history(2).then("SELECT 3;")), "acme"), "200 3")
}

func TestTwoBuildsCannotApplyDifferentTextsOfOneFile(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "a", "b")
	one := f.open(history(1).then("SELECT 1;"))
	other := f.open(history(1).then("SELECT 2;"))
	equal(t, get(one, "a"), "200 2")
	f.fails(second(other.Ensure(f.ctx, "b")), tenantmig.ErrMigrationFailed, "a different text of 2_step.sql")
	equal(t, get(one, "b"), "200 2")
}

func TestALateMergedFileIsRefusedOrAppliedButNeverSkipped(t *testing.T) {
	f := newFleet(t)
	early := history(3)
	delete(early, "2_step.sql")
	f.seed(early, tenants(3)...)
	f.fails(f.openError(history(3)), nil, "2_step.sql is missing where version 3", "AllowOutOfOrder")
	m := f.open(history(3), func(c *tenantmig.Config) { c.AllowOutOfOrder = true })
	equal(t, must(m.Fleet().Reached(f.ctx, 3)), false)
	equal(t, get(m, "t0000"), "200 3")
	equal(t, must(m.Fleet().Up(f.ctx, tenantmig.Rollout{})).Migrated, 2)
	f.at(3, tenants(3)...)
}

func TestOneTenantWithAHoleInItsHistoryFailsAlone(t *testing.T) {
	f := newFleet(t)
	f.seed(history(3), "holed", "sound")
	f.in("holed", "DELETE FROM @.goose_db_version WHERE version_id = 2")
	f.fails(second(f.open(history(4)).Ensure(f.ctx, "holed")), tenantmig.ErrMigrationFailed, "2_step.sql is missing")
	equal(t, get(f.open(history(4)), "sound"), "200 4")
}

func TestGlobalMigrationsRunOnceBeforeAnyTenants(t *testing.T) {
	f := newFleet(t)
	global := files{"1_plans.sql": up + "CREATE TABLE plans (id int PRIMARY KEY);\n" +
		"SELECT pg_sleep(0.2);\nINSERT INTO plans VALUES (1);"}
	with := func(g files) option { return func(c *tenantmig.Config) { c.GlobalMigrations = g.fs() } }
	tenant := history(1).then("ALTER TABLE writes ADD plan int REFERENCES public.plans;")
	f.ok(each(tenants(4), 4, func(id string) error {
		return second(f.open(tenant, with(global)).Tenants().Create(f.ctx, id))
	}))
	equal(t, f.text("SELECT count(*) FROM public.plans"), "1")
	f.fails(f.openError(tenant, with(global.with("2_more.sql", up+"SELECT 1/0;"))),
		tenantmig.ErrMigrationFailed, "global/2_more.sql:2")
	m := f.open(tenant, with(global.with("2_more.sql", up+"INSERT INTO plans VALUES (2);")))
	equal(t, f.text("SELECT count(*) FROM public.plans"), "2")
	equal(t, must(m.Fleet().Status(f.ctx)).Tenants, 4)
}

func TestALongHistoryAndALargeSeedFileWork(t *testing.T) {
	f := newFleet(t)
	insert := "INSERT INTO writes (token) VALUES ('" + strings.Repeat("seed ", 2000) + "');\n"
	long := history(999).then(strings.Repeat(insert, 2100))
	f.create(f.open(long), "acme")
	f.at(1000, "acme")
	equal(t, f.text("SELECT sum(length(token)) FROM "+f.schema("acme")+".writes"), "21000000")
}
