package integration

import (
	"bytes"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
)

func TestOrchestratorsShareTheFleetWithoutColliding(t *testing.T) {
	f := newFleet(t)
	ids := tenants(60)
	f.seed(history(1), ids...)
	proxy := f.Proxy()
	tries := proxy.Count(func(p []byte) bool { return bytes.Contains(p, []byte("tenant_claim")) })
	var instances []*tenantmig.Migrator
	for range 3 {
		instances = append(instances, f.open(history(6), func(c *tenantmig.Config) {
			c.DatabaseURL = proxy.URL
			c.Workers = 2
		}))
	}
	equal(t, f.text("SELECT max(schema_version) FROM global.tenant"), "1") // nothing happens without Run
	for _, m := range instances {
		f.run(m)
	}
	f.awaitAll(6)
	f.at(6, ids...)
	equal(t, f.text("SELECT array_agg(v) FROM "+f.schema(ids[0])+".applied"), "{1,2,3,4,5,6}")
	if n := tries.Load(); n > 90 {
		t.Fatalf("%d tries for 60 tenants", n)
	}
}

func TestTheOrchestratorPausesBetweenTenants(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), tenants(4)...)
	f.run(f.open(history(2), func(c *tenantmig.Config) {
		c.DelayBetween = 400 * time.Millisecond
		c.DelayJitter = 100 * time.Millisecond
	}))
	f.awaitAll(2)
	equal(t, f.text("SELECT bool_and(gap >= '300 ms') "+
		"FROM (SELECT claimed_at - lag(migrated_at) OVER (ORDER BY claimed_at) AS gap FROM global.tenant) g"), "true")
}

func TestTheOrchestratorYieldsToRequests(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "asked", "idle")
	m := f.open(history(1).then(waitAtGate))
	answer := background(t, func() string { return get(m, "asked") })
	f.awaitGate(1)
	started := f.text("SELECT clock_timestamp()")
	f.run(m)
	// It yields for a bounded time, so that one slow request cannot stop it for good.
	f.awaitGate(2)
	equal(t, f.text("SELECT claimed_at > $1::timestamptz + '4 s' FROM global.tenant WHERE id = 'idle'", started),
		"true")
	f.openGate()
	equal(t, answer(), "200 2")
}

func TestAnOldBuildServesTenantsThatAreAheadAndIdles(t *testing.T) {
	f := newFleet(t)
	f.seed(history(3), tenants(20)...)
	proxy := f.Proxy()
	old := f.open(history(2), func(c *tenantmig.Config) { c.DatabaseURL = proxy.URL })
	equal(t, get(old, "t0000"), "200 3")
	packets := proxy.Count(func(p []byte) bool { return bytes.Contains(p, []byte(`"global".`)) })
	beats := f.text("SELECT max(expires_at) FROM global.tenant_instance")
	f.run(old)
	f.Await("SELECT max(expires_at) > $1::timestamptz + '3 s' FROM global.tenant_instance", beats)
	if n := packets.Load(); n > 25 {
		t.Fatalf("%d statements in two heartbeats with nothing to do", n)
	}
	equal(t, f.text("SELECT max(claims) FROM global.tenant"), "1")
	f.at(3, tenants(20)...)

	f.create(old, "newcomer")
	f.at(2, "newcomer")
	equal(t, get(f.open(history(3)), "newcomer"), "200 3")
}
