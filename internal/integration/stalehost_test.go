package integration

import (
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestAnOldPrimaryThatIsLeftUpIsNotBelieved(t *testing.T) {
	f := newFleet(t)
	server := pgtest.NewServer(t)
	standby := must(server.StartStandby(f.ctx, pgtest.Asynchronous))
	far := empowered(pgtest.NewOn(t, server))
	both, stale := serverAt(standby.MultiHostURL(far.URL)), serverAt(far.URL)
	f.signUp(f.open(history(1), both), "early", awaySchema, "early")
	f.ok(standby.SwitchOver(f.ctx, pgtest.ReadOnly))

	// The first host in the URL has none of this.
	m := f.open(history(2), both)
	f.signUp(m, "small", awaySchema, "small")
	f.signUp(m, "big", awayDatabase, "big")
	equal(t, get(m, "early"), "200 2")
	f.ok(m.Close())

	const registry = "SELECT json_agg(ARRAY[id, status, state, schema_version::text] ORDER BY id) FROM global.tenant"
	before := f.text(registry)
	m = f.open(history(3), stale, func(c *tenantmig.Config) { c.RequestTimeout = 200 * time.Millisecond })
	for _, id := range []string{"early", "small", "big"} {
		contains(t, get(m, id), "503")
	}
	_, _ = m.Fleet().Repair(f.ctx)
	for _, id := range []string{"early", "small", "big"} {
		f.fails(m.Tenants().Delete(f.ctx, id), nil, "far")
	}
	equal(t, f.text(registry), before)
	f.ok(m.Close())

	m = f.open(history(3), both)
	for _, id := range []string{"early", "small", "big"} {
		equal(t, f.tokens(m, id), id)
	}
}

func TestATenantThatFailedForWantOfItsSchemaIsServedOnceThatIsBack(t *testing.T) {
	f := newFleet(t)
	first := f.open(history(1))
	schema := f.signUp(first, "acme", homeSchema, "acme").Schema
	f.ok(first.Close())
	f.Exec("ALTER SCHEMA " + schema + " RENAME TO aside")
	m := f.open(history(2))
	equal(t, get(m, "acme"), "503 tenant_migration_failed")
	f.ok(m.Close()) // or a check that is under way could mark the server as checked again
	f.Exec("ALTER SCHEMA aside RENAME TO " + schema)
	f.Exec("UPDATE global.tenant_server SET checked = ''") // as a restart of its server would
	f.awaitTokens(f.open(history(2)), "acme", "acme")
}

func TestADedicatedDatabaseThatWasMadeReadOnlyIsServedAndDeleted(t *testing.T) {
	f, _, _ := twoServers(t)
	first := f.open(history(1))
	database := f.signUp(first, "acme", homeDatabase, "acme").Database
	f.ok(first.Close())
	f.Exec("ALTER DATABASE " + database + " SET default_transaction_read_only = on")
	m := f.open(history(1))
	equal(t, f.tokens(m, "acme"), "acme")
	f.ok(m.Tenants().Delete(f.ctx, "acme"))
	equal(t, hasData(f.DB, database), false)
}
