package integration

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
)

const commonObjects = `CREATE TABLE public.audit (token text); CREATE SEQUENCE public.ids;
	CREATE TABLE public.plans (id int PRIMARY KEY); CREATE FUNCTION public.stamp() RETURNS int RETURN 1`

// onWrite makes a trigger on writes that runs sql, which must have its quotes doubled.
func onWrite(options, sql string) string {
	return "CREATE FUNCTION on_write() RETURNS trigger LANGUAGE plpgsql " + options +
		" AS 'BEGIN " + sql + "; RETURN NEW; END';\n" +
		"CREATE TRIGGER on_write BEFORE INSERT ON writes FOR EACH ROW EXECUTE FUNCTION on_write();\n"
}

func sharingPublic(c *tenantmig.Config) { c.SharedSchemas = []string{"extensions", "public"} }

var (
	atHome = tenantmig.CreateOptions{Server: "default"}
	atFar  = tenantmig.CreateOptions{Server: "far"}
)

func TestAMoveIsRefusedIfTheTargetLacksWhatTheTenantRefersTo(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	m := f.open(history(1), servers, sharingPublic)
	f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
	// These are made by hand, as a Go migration would: no file's text tells of them.
	for _, c := range [][2]string{
		{"public.plans", "ALTER TABLE writes ADD x int REFERENCES public.plans"},
		{"public.ids", "ALTER TABLE writes ADD x int DEFAULT nextval('public.ids')"},
		{"public.ids", "ALTER TABLE writes ADD x int DEFAULT nextval('public.ids'::text)"},
		{"public.ids", "ALTER TABLE writes ADD x int DEFAULT nextval('ids'::text)"},
		{"public.audit", onWrite("", "INSERT INTO public.audit VALUES (NEW.token)")},
		{"public.audit", onWrite("", "INSERT INTO Audit VALUES (NEW.token)")},
		{"public.audit", onWrite("", `EXECUTE ''DELETE FROM "public"."audit"''`)},
		{"public.stamp", onWrite("", "PERFORM stamp()")},
	} {
		f.in("acme", "BEGIN; SET LOCAL search_path = @, public; "+c[1]+"; COMMIT")
		for _, o := range []tenantmig.MoveOptions{{}, farSchema} {
			o.Progress = func(tenantmig.MoveProgress) { t.Errorf("the move began despite %s", c[1]) }
			f.fails(second(m.Tenants().Move(f.ctx, "acme", o)), tenantmig.ErrRefused, c[0])
		}
		f.in("acme", "ALTER TABLE @.writes DROP IF EXISTS x; DROP FUNCTION IF EXISTS @.on_write CASCADE")
	}
	equal(t, made(far), 0)
}

func TestAMoveMakesNoSecondTableAndGoesOnceTheTargetHasOne(t *testing.T) {
	f, far, servers := twoServers(t)
	m := f.open(history(1).then("CREATE TABLE IF NOT EXISTS public.audit (token text);\n"+
		onWrite("", "INSERT INTO public.audit VALUES (NEW.token)")), servers)
	f.create(m, "acme")
	f.create(m, "other")
	equal(t, made(far), 0)
	f.fails(second(m.Tenants().Move(f.ctx, "acme", farSchema)), tenantmig.ErrRefused, "table public.audit")
	far.Exec("CREATE TABLE public.audit (token text)")
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	f.ok(second(m.DB().Exec(f.as(m, "acme"), "INSERT INTO writes (token) VALUES ('after')")))
}

func TestWhatOnlyLooksLikeAReferenceStopsNoMove(t *testing.T) {
	f, _, servers := twoServers(t)
	f.Exec(commonObjects + "; CREATE SCHEMA extensions; CREATE EXTENSION pgcrypto SCHEMA extensions")
	m := f.open(history(1).then("CREATE TABLE audit (plans int, ids text DEFAULT 'plans');\n"+
		"CREATE OR REPLACE FUNCTION public.stamp() RETURNS int RETURN 1;\n"+
		onWrite("", "INSERT INTO audit (plans, ids) VALUES (public.stamp(), gen_salt(''md5'')) /* public.ids */; "+
			"IF to_regclass(''public.plans'') IS NOT NULL THEN DELETE FROM public.plans; END IF")),
		servers, sharingPublic)
	f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	f.ok(second(m.DB().Exec(f.as(m, "acme"), "INSERT INTO writes (token) VALUES ('after')")))
}

func TestAMoveIsRefusedIfAnExtensionWouldLandWhereAFunctionDoesNotLook(t *testing.T) {
	f := newFleet(t)
	f.grant("CREATEDB CREATEROLE")
	f.Exec("CREATE EXTENSION pgcrypto SCHEMA public")
	m := f.open(history(1).then("CREATE EXTENSION pgcrypto;\n"+onWrite("", "PERFORM public.gen_salt(''md5'')")),
		sharingPublic)
	f.create(m, "acme")
	f.fails(second(m.Tenants().Move(f.ctx, "acme", tenantmig.MoveOptions{})), tenantmig.ErrRefused, "public.gen_salt")
}

func TestPlacementPassesOverADatabaseThatLacksWhatTheFilesReferTo(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	m := f.open(history(1).then("ALTER TABLE writes ADD plan int REFERENCES public.plans;"), servers,
		func(c *tenantmig.Config) { c.MaxSchemas = 3 })
	f.create(m, tenants(3)...)
	for _, o := range []tenantmig.CreateOptions{{}, atFar, {Isolation: tenantmig.OwnDatabase}} {
		f.fails(second(m.Tenants().Create(f.ctx, "new", o)), tenantmig.ErrRefused, "table public.plans")
	}
	equal(t, fmt.Sprint(made(far), " ", f.text("SELECT count(*) FROM global.tenant")), "0 3")
	far.Exec(commonObjects)
	equal(t, must(m.Tenants().Create(f.ctx, "new")).Server, "far")
}

func TestPlacementLearnsFromATenantWhatAGoMigrationRefersTo(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	addKey := &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
		return second(tx.ExecContext(ctx, "ALTER TABLE writes ADD plan int REFERENCES public.plans"))
	}}
	m := f.open(history(1), servers, func(c *tenantmig.Config) {
		c.GoMigrations = []*goose.Migration{goose.NewGoMigration(2, addKey, nil)}
	})
	f.create(m, "first")
	f.create(m, "second")
	equal(t, made(far), 0)
}

func TestSparesAreKeptOnlyWhereTheFilesCanWork(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	old := f.open(history(1), servers, spares(2))
	f.run(old)
	f.awaitSpares(2, 1)
	f.ok(old.Close())
	equal(t, made(far), 1)

	proxy := far.Proxy()
	var looks atomic.Int32
	proxy.Count(func(p []byte) bool {
		if bytes.Contains(p, []byte("pg_ts_config")) {
			looks.Add(1)
		}
		return false
	})
	audited := history(1).then(onWrite("SET search_path = public", "INSERT INTO audit VALUES (NEW.token)"))
	m := f.open(audited, serverAt(proxy.URL), spares(2))
	const signUps = 5
	for _, id := range tenants(signUps) {
		equal(t, must(m.Tenants().Create(f.ctx, id)).Server, "default")
	}
	if n := looks.Load(); n == 0 || n >= signUps {
		t.Fatalf("the other server's catalog was read %d times for %d sign-ups", n, signUps)
	}
	f.run(m)
	f.awaitSpares(2, 2)
	equal(t, f.text("SELECT count(*) FROM global.tenant WHERE server = 'far' AND status = 'spare'"), "0")
}
