package integration

import (
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
)

var (
	dedicated   = tenantmig.CreateOptions{Isolation: tenantmig.OwnDatabase}
	auditWrites = onWrite("", "INSERT INTO public.audit VALUES (NEW.token)")
)

func (f *fleet) tryWrite(m *tenantmig.Migrator, id string) error {
	return second(m.DB().Exec(f.as(m, id), "INSERT INTO writes (token) VALUES ('after')"))
}

func (f *fleet) failure(id string) string {
	return fmt.Sprint(f.state(id), " ", f.text("SELECT to_jsonb(t) FROM global.tenant t WHERE id = $1", id))
}

func (f *fleet) retry(m *tenantmig.Migrator) {
	f.t.Helper()
	f.ok(second(m.Fleet().Retry(f.ctx)))
	f.ok(f.up(m, tenantmig.Rollout{})())
}

func TestANewFileIsRefusedWhereTheDatabaseLacksWhatItRefersTo(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	old := f.open(history(1), servers)
	f.ok(second(old.Tenants().Create(f.ctx, "home", atHome)))
	f.ok(second(old.Tenants().Create(f.ctx, "away", atFar)))
	f.ok(second(old.Tenants().Create(f.ctx, "own", dedicated)))
	f.ok(old.Close())
	m := f.open(history(2).then(auditWrites).then(""), servers)
	f.fails(f.up(m, tenantmig.Rollout{})(), nil)
	f.at(4, "home")
	for _, id := range []string{"away", "own"} {
		contains(t, f.failure(id), "2 Failed", "3_step.sql", "table public.audit", "tenantmig move")
	}
	far.Exec(commonObjects)
	f.ok(second(m.Tenants().Move(f.ctx, "own", backHome)))
	f.retry(m)
	f.at(4, "own")
	f.ok(f.tryWrite(m, "away"))
	f.ok(f.tryWrite(m, "own"))

	equal(t, len(must(m.Fleet().Status(f.ctx)).Problems), 0)
	far.Exec("DROP TABLE public.audit")
	contains(t, fmt.Sprint(must(m.Fleet().Status(f.ctx)).Problems), "table public.audit", `"far"`)
	// What already stands holds up no other file.
	f.ok(f.up(f.open(history(2).then(auditWrites).then("").then(""), servers), tenantmig.Rollout{})())
}

func TestATenantThatFailedForWantOfAGlobalTableCanMoveToIt(t *testing.T) {
	f, _, servers := twoServers(t)
	f.Exec(commonObjects)
	old := f.open(history(1), servers)
	f.ok(second(old.Tenants().Create(f.ctx, "own", dedicated)))
	f.ok(f.tryWrite(old, "own"))
	f.ok(old.Close())
	m := f.open(history(1).then("ALTER TABLE writes ADD plan int REFERENCES public.plans;"), servers)
	f.fails(f.up(m, tenantmig.Rollout{})(), nil)
	f.fails(second(m.Tenants().Move(f.ctx, "own", farSchema)), tenantmig.ErrRefused, "table public.plans")
	f.ok(second(m.Tenants().Move(f.ctx, "own", backHome)))
	f.retry(m)
	f.at(2, "own")
	equal(t, f.text("SELECT count(*) FROM "+f.schema("own")+".writes"), "1")
}

func TestWhatAnOutsideFunctionRefersToIsFollowed(t *testing.T) {
	const functions = `CREATE FUNCTION public.tr() RETURNS trigger LANGUAGE plpgsql
			AS 'BEGIN PERFORM public.log(); RETURN NEW; END';
		CREATE FUNCTION public.log() RETURNS void LANGUAGE plpgsql SET search_path = public
			AS 'BEGIN INSERT INTO audit VALUES (1); END'`
	f, far, servers := twoServers(t)
	f.Exec(commonObjects + ";" + functions)
	far.Exec(functions)
	m := f.open(history(1).then("CREATE TRIGGER tr BEFORE INSERT ON writes FOR EACH ROW EXECUTE FUNCTION public.tr();"),
		servers)
	f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
	f.fails(second(m.Tenants().Move(f.ctx, "acme", farSchema)), tenantmig.ErrRefused, "public.audit", "public.log")
	f.fails(second(m.Tenants().Create(f.ctx, "new", atFar)), tenantmig.ErrRefused, "table public.audit")
	far.Exec("CREATE OR REPLACE FUNCTION public.log() RETURNS void LANGUAGE plpgsql AS 'BEGIN END'")
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	f.ok(f.tryWrite(m, "acme"))
}

func TestAMoveIsRefusedIfTheTenantWouldLoseARightOutside(t *testing.T) {
	for _, roles := range []bool{false, true} {
		t.Run(fmt.Sprint("roles=", roles), func(t *testing.T) {
			const audit = "CREATE TABLE public.audit (token text, id serial);"
			f, far, servers := twoServers(t)
			f.Exec(audit + "GRANT ALL ON public.audit, public.audit_id_seq TO PUBLIC")
			far.Admin(audit)
			m := f.open(history(1).then(auditWrites), servers, func(c *tenantmig.Config) { c.TenantRoles = roles })
			f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
			f.fails(second(m.Tenants().Move(f.ctx, "acme", farSchema)), tenantmig.ErrRefused,
				"INSERT on public.audit", "USAGE on public.audit_id_seq")
			f.ok(f.tryWrite(m, "acme"))
			far.Admin("GRANT INSERT ON public.audit TO PUBLIC; GRANT USAGE ON public.audit_id_seq TO PUBLIC")
			f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
			f.ok(f.tryWrite(m, "acme"))
		})
	}
}

func TestAHistoryThatNoLongerRefersToAnythingGoesAnywhere(t *testing.T) {
	for name, migrations := range map[string]files{
		"dropped":  history(1).then(auditWrites).then("DROP TRIGGER on_write ON writes; DROP FUNCTION on_write();"),
		"detached": history(1).then(auditWrites).then("DROP TRIGGER on_write ON writes;"),
		"prose": history(1).then("INSERT INTO writes (token) VALUES ('see public.audit'), ('public.plans');\n" +
			"ALTER TABLE writes ADD note text DEFAULT 'taken from public.audit';"),
	} {
		t.Run(name, func(t *testing.T) {
			f, _, servers := twoServers(t)
			f.Exec(commonObjects)
			m := f.open(migrations, servers)
			f.ok(second(m.Tenants().Create(f.ctx, "away", atFar)))
			f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
			f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
			f.ok(f.tryWrite(m, "acme"))
		})
	}
}

func TestAFileCanGrantAMovedTenantItsRightsOutside(t *testing.T) {
	f, far, servers := twoServers(t)
	f.Exec(commonObjects)
	far.Exec(commonObjects)
	m := f.open(history(1).then(auditWrites).
		then("DO 'BEGIN EXECUTE format(''GRANT INSERT ON public.audit TO %I'', current_schema()); END';"),
		servers, func(c *tenantmig.Config) { c.TenantRoles = true })
	f.ok(second(m.Tenants().Create(f.ctx, "acme", atHome)))
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	f.ok(f.tryWrite(m, "acme"))
}
