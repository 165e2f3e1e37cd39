package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestDriftReportsOwnersAndPrivileges(t *testing.T) {
	t.Parallel()
	g := guardedOn(t, pgtest.New(t))
	g.Exec(g.sql(openDefaults))
	m := g.open(g.files(objects, lockDown), withTenantRoles)
	changes := [][2]string{
		{"GRANT SELECT ON @.secret TO {anon}", "extra grant secret to {anon}: SELECT"},
		{"GRANT UPDATE (body) ON @.secret TO {anon}", "extra grant secret.body to {anon}: UPDATE (body)"},
		{"REVOKE GRANT OPTION FOR INSERT ON @.secret FROM {low}",
			"missing grant secret to {low}: INSERT WITH GRANT OPTION"},
		{"GRANT EXECUTE ON FUNCTION @.who() TO PUBLIC", "extra grant routine who() to PUBLIC: EXECUTE"},
		{"REVOKE EXECUTE ON FUNCTION @.plain() FROM PUBLIC", "missing grant routine plain() to PUBLIC: EXECUTE"},
		{"GRANT USAGE ON TYPE @.mood TO PUBLIC", "extra grant type mood to PUBLIC: USAGE"},
		{"GRANT CREATE ON SCHEMA @ TO {anon}", "extra grant schema to {anon}: CREATE"},
		{"ALTER FUNCTION @.who() OWNER TO {self}",
			"changed owner of routine who(): the migrating role (should be {low})"},
		{"ALTER TABLE @.lent OWNER TO {self}", "changed owner of lent: the migrating role (should be {low})"},
		{"ALTER DEFAULT PRIVILEGES IN SCHEMA @ GRANT SELECT ON TABLES TO PUBLIC",
			"extra grant future tables of the migrating role to PUBLIC: SELECT"},
		{"ALTER DEFAULT PRIVILEGES IN SCHEMA @ GRANT SELECT ON TABLES TO {anon}",
			"extra grant future tables of the migrating role to {anon}: SELECT"},
		{"REVOKE DELETE ON @.secret FROM @", "missing grant secret to the tenant's role: DELETE"},
		{"GRANT TRIGGER ON @.secret TO @", "extra grant secret to the tenant's role: TRIGGER"},
	}
	g.create(m, "clean")
	want := map[string]string{}
	for i, change := range changes {
		id := fmt.Sprint("t", i)
		g.create(m, id)
		g.in(id, g.sql(change[0]))
		want[id] = g.sql(change[1])
	}
	for _, inPlace := range []bool{false, true} {
		got := map[string]string{}
		for _, group := range must(m.Fleet().Drift(g.ctx, tenantmig.DriftOptions{InPlace: inPlace})).Groups {
			got[strings.Join(group.Tenants, " ")] = strings.Join(group.Differences, "; ")
		}
		for id := range want {
			equal(t, got[id], want[id])
		}
		equal(t, len(got), len(want))
	}
}

func TestDriftFindsNoFaultInTheDefaultPrivilegesOfAHealthyFleet(t *testing.T) {
	t.Parallel()
	g := guardedOn(t, pgtest.New(t))
	// In a dedicated database, PostgreSQL makes anon the grantor of the second grant.
	passedOn := "GRANT SELECT ON notes TO {anon} WITH GRANT OPTION;"
	all := g.files(objects, lockDown, "CREATE TABLE notes (tenant_id text);\n"+policy("notes")+passedOn,
		"GRANT SELECT ON notes TO {low};")
	plain, roles := g.open(all), g.open(all, withTenantRoles)
	for i, defaults := range []string{"", openDefaults + closedDefaults} {
		g.Exec(g.sql(defaults))
		g.create(plain, fmt.Sprint("schema", i))
		g.create(roles, fmt.Sprint("role", i))
		g.ok(second(plain.Tenants().Create(g.ctx, fmt.Sprint("database", i), homeDatabase)))
	}
	g.ok(second(roles.Tenants().Create(g.ctx, "shared", tenantmig.CreateOptions{Isolation: tenantmig.SharedTables})))
	g.ok(second(plain.Tenants().Move(g.ctx, "schema1", tenantmig.MoveOptions{})))
	g.ok(second(roles.Tenants().Move(g.ctx, "database1", backHome)))
	g.noDrift(plain, tenantmig.DriftOptions{})
	g.noDrift(plain, tenantmig.DriftOptions{InPlace: true})
}

func TestAMoveKeepsOwnersAndPrivileges(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	g.Exec(g.sql(openDefaults + closedDefaults))
	m := g.open(g.files(objects+"CREATE TABLE log (n int) PARTITION BY LIST (n);", lockDown))
	g.create(m, "acme")
	g.in("acme", g.sql(`CREATE TABLE @.log1 PARTITION OF @.log FOR VALUES IN (1);
		REVOKE ALL ON @.log1 FROM {anon};
		REVOKE EXECUTE ON FUNCTION @.plain() FROM {anon};
		GRANT CREATE ON SCHEMA @ TO {low};
		ALTER TABLE @.log1 OWNER TO {low}`))
	before := g.dumpOf("acme")

	g.ok(second(m.Tenants().Move(g.ctx, "acme", tenantmig.MoveOptions{})))
	contains(t, strings.Join(g.dumpOf("acme"), "\n"), g.sql("TENANT.lent OWNER TO {low}"))
	equal(t, g.value(g.as(m, "acme"), m, "SELECT plain() + count(*) FROM lent"), "1")
	g.ok(second(m.Tenants().Move(g.ctx, "acme", backHome)))
	sameDump(t, "the moved tenant", g.dumpOf("acme"), before)
}

func TestADedicatedTenantCanUseATableThatAFileGaveAway(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	m := g.open(g.files(objects, lockDown))
	g.ok(second(m.Tenants().Create(g.ctx, "big", homeDatabase)))
	g.ok(second(m.DB().Exec(g.as(m, "big"), "INSERT INTO lent DEFAULT VALUES")))
	contains(t, strings.Join(g.dumpOf("big"), "\n"), g.sql("TENANT.lent OWNER TO {low}"), "secret OWNER TO TENANT")
}

func TestASerialColumnAddedInADedicatedDatabaseIsNoCauseForAlarm(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	defaults := onSchema("ALTER DEFAULT PRIVILEGES IN SCHEMA %I GRANT USAGE ON SEQUENCES TO {anon}")
	all := g.snapshotOf(g.files(defaults, "ALTER TABLE writes ADD n serial;"))
	g.createsAlike(all, homeDatabase)
	g.noDrift(g.open(all), tenantmig.DriftOptions{InPlace: true})
}

func TestAMoveIsRefusedUntilTheTargetHasTheRolesOfItsGrants(t *testing.T) {
	f, far, servers := twoServers(t)
	reader := f.Name + "_reader"
	f.Exec("CREATE ROLE " + reader + " ROLE " + f.Name)
	f.Exec("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO " + reader)
	m := f.open(history(1), servers)
	f.ok(second(m.Tenants().Create(f.ctx, "acme", tenantmig.CreateOptions{Server: "default"})))
	f.fails(second(m.Tenants().Move(f.ctx, "acme", farSchema)),
		tenantmig.ErrRefused, reader, "create their roles there")
	far.Exec("CREATE ROLE " + reader)
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	equal(t, f.value(f.as(m, "acme"), m, "SELECT has_table_privilege($1, 'writes', 'SELECT')", reader), "true")
	f.noDrift(m, tenantmig.DriftOptions{})
}
