package integration

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/instance"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestThreeProcessesApplyEachFileOncePerTenant(t *testing.T) {
	f := newFleet(t)
	ids := tenants(10)
	f.seed(history(1), ids...)
	next := history(2).then("SELECT pg_sleep(0.05);").
		with("4_index.sql", noTx+"CREATE INDEX CONCURRENTLY ON writes (token);\nINSERT INTO applied VALUES (4);")
	var processes []*instance.Process
	for range 3 {
		processes = append(processes, f.start(next, instance.Spec{}))
	}
	// A transaction spans no round trip, so none can be idle for long.
	idle := f.peak(`SELECT count(*) FROM pg_stat_activity a JOIN pg_locks USING (pid)
		WHERE locktype = 'advisory' AND datname = current_database()
		AND state LIKE 'idle in transaction%' AND state_change < now() - interval '1 s'`)
	var answers []func() string
	for i := range 200 {
		answers = append(answers, f.call(processes[i%3], ids[i%len(ids)], "/version"))
	}
	for _, answer := range answers {
		equal(t, answer(), "200 4")
	}
	equal(t, idle(), 0)
	f.at(4, ids...)
}

func TestConcurrentRequestsShareOneAttempt(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	m := f.open(history(1).then(waitAtGate))
	var answers []func() string
	for range 50 {
		answers = append(answers, background(t, func() string { return get(m, "acme") }))
	}
	f.awaitGate(1)
	sessions := pgtest.Value[int](f.DB, "SELECT count(*) FROM pg_stat_activity "+
		"WHERE datname = current_database() AND application_name LIKE 'tenantmig session%'")
	f.openGate()
	// The check of the data after a start may have opened one more, beside the look-up's.
	if sessions > 3 {
		t.Errorf("%d sessions for one tenant's requests", sessions)
	}
	for _, answer := range answers {
		equal(t, answer(), "200 2")
	}
	equal(t, f.text("SELECT claims FROM global.tenant"), "2")
}

func TestASlowMigrationGives503AndCarriesOn(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	m := f.open(history(1).then(waitAtGate), func(c *tenantmig.Config) { c.RequestTimeout = 200 * time.Millisecond })
	f.awaitGet(m, "acme", "503 tenant_migrating")
	w := serve(m, "acme")
	equal(t, w.Header().Get("Content-Type"), "application/problem+json")
	equal(t, w.Header().Get("Retry-After"), "2")
	f.openGate()
	f.awaitAll(2)
	f.at(2, "acme")
}

func TestACallerThatLeavesCancelsNothing(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	m := f.open(history(1).then(waitAtGate))
	ctx, cancel := context.WithCancel(f.ctx)
	left := background(t, func() error { return second(m.Ensure(ctx, "acme")) })
	f.awaitGate(1)
	cancel()
	f.fails(left(), tenantmig.ErrMigrating)
	f.openGate()
	f.awaitAll(2)
	equal(t, f.text("SELECT claims FROM global.tenant"), "2")
}

func TestARequestWaitsForAnotherInstance(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	next := history(1).then(waitAtGate)
	proxy := f.Proxy()
	holder := f.open(next)
	waiter := f.open(next, func(c *tenantmig.Config) { c.DatabaseURL = proxy.URL })
	first := background(t, func() string { return get(holder, "acme") })
	f.awaitGate(1)
	tries := proxy.Count(func(p []byte) bool { return bytes.Contains(p, []byte("pg_try_advisory_lock")) })
	other := background(t, func() string { return get(waiter, "acme") })
	f.eventually("the waiter to poll", func() bool { return tries.Load() >= 3 })
	equal(t, f.text("SELECT claims FROM global.tenant"), "2")
	f.openGate()
	equal(t, first()+", "+other(), "200 2, 200 2")
	f.at(2, "acme")
}

func TestAReadyTenantCostsNoQuery(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	proxy := f.Proxy()
	m := f.open(history(2), func(c *tenantmig.Config) { c.DatabaseURL = proxy.URL })
	handler := m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tenant, _ := tenantmig.FromContext(r.Context())
		fmt.Fprint(w, tenant.ID, tenant.Version)
	}))
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header.Set("X-Tenant-ID", "acme")
	handler.ServeHTTP(httptest.NewRecorder(), request)
	queries := proxy.Count(func(p []byte) bool { return bytes.Contains(p, []byte("acme")) })
	// The migration's notification and the check of a new server come once, at a time of their own.
	f.eventually("a second of requests without a query", func() bool {
		before := queries.Load()
		// Longer than any entry that is trusted only briefly.
		for start := time.Now(); time.Since(start) < time.Second; time.Sleep(time.Millisecond) {
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, request)
			equal(t, w.Body.String(), "acme2")
		}
		return queries.Load() == before
	})
}

func TestAThousandColdTenantsUseFewConnectionsAndDelayNoReadyOne(t *testing.T) {
	f := newFleetAlone(t)
	base := files{"1_base.sql": up + "CREATE TABLE applied AS SELECT 1 AS v;"}
	ids := tenants(1000)
	f.seed(base, ids...)
	next := base.then(waitAtGate)
	f.openGate()
	f.seed(next, "ready")
	f.Exec("SELECT setval('public.gate', 1)")

	// However loaded the machine, none of these migrations is to count as slow.
	m := f.open(next, func(c *tenantmig.Config) { c.RequestTimeout = time.Hour })
	most := f.peak("SELECT count(*) FROM pg_stat_activity " +
		"WHERE datname = current_database() AND application_name LIKE 'tenantmig%'")
	all := background(t, func() error {
		return each(ids, len(ids), func(id string) error { return second(m.Ensure(f.ctx, id)) })
	})
	f.awaitGate(8)
	equal(t, get(m, "ready"), "200 2")
	f.openGate()
	f.ok(all())
	if n := most(); n > 8+5+2 {
		t.Fatalf("%d connections for migrations and the registry", n)
	}
	f.awaitAll(2)
}

func TestOneFailingTenantGets503AndIsNotTriedPerRequest(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "good", "bad")
	f.in("bad", "INSERT INTO @.writes (token) VALUES ('x'), ('x')")
	next := history(1).then("ALTER TABLE writes ADD UNIQUE (token);")
	m := f.open(next)
	for range 20 {
		equal(t, get(m, "bad"), "503 tenant_migration_failed")
		equal(t, get(m, "good"), "200 2")
	}
	equal(t, get(f.open(next), "bad"), "503 tenant_migration_failed")
	equal(t, f.text("SELECT claims FROM global.tenant WHERE id = 'bad'"), "2")
	if w := serve(m, "bad"); strings.Contains(w.Body.String(), "writes") || w.Header().Get("Retry-After") == "" {
		t.Fatalf("%v %s", w.Header(), w.Body)
	}
	failure := must(m.Tenants().Get(f.ctx, "bad")).LastError
	equal(t, fmt.Sprint(failure.File, failure.Line, failure.Statement, failure.SQLState),
		"2_step.sql3ALTER TABLE writes ADD UNIQUE (token)23505")

	f.in("bad", "DELETE FROM @.writes")
	equal(t, fmt.Sprint(must(f.connect(nil).Fleet().Retry(f.ctx))), "[bad]")
	f.awaitGet(m, "bad", "200 2")
	f.at(2, "good", "bad")
}

func TestACorrectedFileRetriesTheFailedTenant(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	equal(t, get(f.open(history(1).then("SELECT 1/0;")), "acme"), "503 tenant_migration_failed")
	equal(t, get(f.open(history(1).then("SELECT 1/0;").then("")), "acme"), "503 tenant_migration_failed")
	equal(t, f.text("SELECT claims FROM global.tenant"), "2")
	equal(t, get(f.open(history(2)), "acme"), "200 2")
}

func TestMinVersionServesAtOnceAndMigratesBehind(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "old")
	f.seed(history(2), "enough")
	m := f.open(history(2).then(waitAtGate), func(c *tenantmig.Config) { c.MinVersion = 2 })
	equal(t, get(m, "enough"), "200 2")
	equal(t, get(m, "old"), "200 2")
	f.awaitGate(2)
	f.openGate()
	f.awaitAll(3)
	f.at(3, "old", "enough")
}

func TestAFailureAboveMinVersionLeavesTheTenantServed(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	next := history(1).then("SELECT 1/0;")
	atOne := func(c *tenantmig.Config) { c.MinVersion = 1 }
	equal(t, get(f.open(next, atOne), "acme"), "200 1")
	f.Await("SELECT state IS NOT DISTINCT FROM 'Failed' FROM global.tenant")
	equal(t, get(f.open(next, atOne), "acme"), "200 1")
}

func TestRequestsWithoutAGoodTenant(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1))
	f.create(m, "acme")
	equal(t, get(m, "nobody"), "404 tenant_not_found")
	equal(t, get(m, strings.Repeat("x", 300)), "400 tenant_invalid")
	equal(t, get(m, " shared tables"), "400 tenant_invalid")
	equal(t, f.text("SELECT count(*) FROM global.tenant"), "1")
	f.create(m, "nobody")
	equal(t, get(m, "nobody"), "200 1")

	var seen error
	handler := m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen = second(m.DB().Exec(r.Context(), "SELECT 1"))
	}))
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, request)
	f.fails(seen, tenantmig.ErrNoTenant)
	request.Header["X-Tenant-Id"] = []string{"acme", "nobody"}
	handler.ServeHTTP(w, request)
	equal(t, w.Code, http.StatusBadRequest)

	own := f.open(history(1), func(c *tenantmig.Config) {
		c.WriteProblem = func(w http.ResponseWriter, _ *http.Request, p tenantmig.Problem) {
			http.Error(w, p.Code, http.StatusTeapot)
		}
	})
	equal(t, get(own, "absent"), "418 tenant_not_found\n")
}

func TestAPlanLimitsItsTenantsRequestRate(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), func(c *tenantmig.Config) {
		c.Plans = map[string]tenantmig.Limits{"free": {RequestsPerSecond: 0.001, Burst: 2}}
	})
	f.create(m, "small", "big")
	f.ok(m.Tenants().SetPlan(f.ctx, "small", "free"))
	equal(t, get(m, "small")+get(m, "small")+get(m, "small"), "200 1200 1429 tenant_rate_limited")
	if serve(m, "small").Header().Get("Retry-After") == "" {
		t.Fatal("no Retry-After")
	}
	equal(t, get(m, "big")+get(m, "big")+get(m, "big"), "200 1200 1200 1")
}
