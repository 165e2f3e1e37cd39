package integration

import (
	"testing"

	"github.com/tenantmig/tenantmig"
)

// grouped returns a fleet of small tenants, and its next build's files. In one tenant
// that comes late in a rollout, the next file first runs sql.
func grouped(t *testing.T, sql string) (f *fleet, ids []string, next files) {
	f, ids = newFleet(t), tenants(60)
	base := files{"1_base.sql": up + "CREATE TABLE applied AS SELECT 1 AS v;"}
	f.seed(base, ids...)
	f.Exec("UPDATE global.tenant_control SET measured_at = now();" +
		"UPDATE global.tenant SET size_class = substr(id, 2)::int")
	return f, ids, base.then("-- +goose StatementBegin\nDO $$ BEGIN " +
		"IF current_setting('tenantmig.tenant_id') = 't0040' THEN " + sql + " END IF; END $$;\n" +
		"-- +goose StatementEnd\n")
}

func TestASlowFileInAGroupHoldsUpNoOtherTenant(t *testing.T) {
	f, ids, next := grouped(t, "WHILE (SELECT last_value FROM public.gate) = 1 LOOP PERFORM pg_sleep(0.02); END LOOP;")
	m := f.open(next)
	done := background(t, func() error { return second(m.Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 1})) })
	f.awaitGate(1)
	other := f.open(next)
	for _, id := range ids[36:45] {
		if id != "t0040" {
			equal(t, get(other, id), "200 2")
		}
	}
	f.openGate()
	f.ok(done())
	f.at(2, ids...)
}

func TestAGroupLeavesEachTenantAsAClaimOfItsOwnWould(t *testing.T) {
	f, ids, next := grouped(t, "RAISE 'not this one';")
	f.in("t0045", "INSERT INTO @.applied VALUES (2); INSERT INTO @.goose_db_version VALUES (9, 2, true)")
	f.Exec("DROP SCHEMA " + f.schema("t0050") + " CASCADE")
	m := f.open(next)
	report, err := m.Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 1})
	f.fails(err, tenantmig.ErrMigrationFailed, "2 left behind")
	equal(t, report.Failed, 2)
	equal(t, f.state("t0040")+", "+f.state("t0050"), "1 Failed, 1 Failed")
	f.at(2, ids[:40]...)
	f.at(2, ids[41:50]...)
	f.at(2, ids[51:]...)
	equal(t, f.text("SELECT count(*) FROM global.tenant_attempt WHERE outcome = 'done' AND reached = 2"), "58")
	equal(t, f.text("SELECT count(*) FROM global.tenant WHERE state = 'Migrating'"), "0")
}

func TestAGroupThatIsCutOffBeforeItsReleaseAppliesNothingTwice(t *testing.T) {
	f, ids, next := grouped(t, "NULL;")
	m := f.open(next)
	f.Exec(`CREATE FUNCTION public.die() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF current_query() LIKE '%noted AS%' AND nextval('public.gate') = 1 THEN
				PERFORM pg_terminate_backend(pg_backend_pid());
			END IF;
			RETURN NULL;
		END $$;
		CREATE TRIGGER die BEFORE UPDATE ON global.tenant EXECUTE FUNCTION public.die()`)
	must(m.Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 1}))
	equal(t, f.text("SELECT is_called FROM public.gate"), "true")
	f.at(2, ids...)
}
