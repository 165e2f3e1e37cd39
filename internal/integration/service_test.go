package integration

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/tenantmig/tenantmig"
)

func TestTheGlobalTablesNeedNoTenantAndNoSecondPool(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(1), func(c *tenantmig.Config) {
		c.GlobalSchema = "app"
		c.GlobalMigrations = files{"1_users.sql": up + "CREATE TABLE users (name text);"}.fs()
	})
	f.create(m, "a")
	a, global := f.as(m, "a"), m.GlobalDB()
	f.ok(second(global.Exec(f.ctx, "INSERT INTO users VALUES ($1)", "ann")))
	var name, backend string
	f.ok(global.SQL().QueryRowContext(a, "SELECT name, pg_backend_pid() FROM users").Scan(&name, &backend))
	equal(t, name+backend, "ann"+f.value(a, m, "SELECT pg_backend_pid()"))
	tx := must(global.Begin(a))
	f.fails(second(tx.Exec(a, "SELECT FROM writes")), nil, "42P01")
	f.ok(tx.Rollback(a))
	f.fails(second(m.DB().Exec(a, "SELECT FROM users")), nil, "42P01")
}

func TestPingAndReadinessFollowTheDatabaseAndNoTenant(t *testing.T) {
	f := newFleet(t)
	proxy := f.Proxy()
	m := f.open(history(1), poolOf(1), func(c *tenantmig.Config) { c.DatabaseURL = proxy.URL })
	f.create(m, "a", "slow")
	a := f.as(m, "a")
	readiness := func(want int) {
		t.Helper()
		f.eventually("readiness to be "+http.StatusText(want), func() bool {
			w := httptest.NewRecorder()
			m.Readiness().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
			return w.Code == want
		})
	}
	for _, ctx := range []context.Context{f.ctx, a} {
		f.ok(m.DB().Ping(ctx))
		f.ok(m.DB().SQL().PingContext(ctx))
	}
	tx := must(m.DB().Begin(f.as(m, "slow")))
	f.ok(m.Tenants().Suspend(f.ctx, "a"))
	readiness(http.StatusOK)
	f.ok(tx.Rollback(f.ctx))
	f.fails(m.DB().Ping(a), tenantmig.ErrSuspended)

	proxy.SetDown(true)
	f.fails(m.DB().Ping(f.ctx), nil)
	f.fails(m.DB().SQL().Ping(), nil)
	readiness(http.StatusServiceUnavailable)
	proxy.SetDown(false)
	readiness(http.StatusOK)
	f.ok(m.DB().SQL().Ping())
	f.ok(m.Close())
	readiness(http.StatusServiceUnavailable)
}

func TestAdmitSharesTheMiddlewaresRate(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), func(c *tenantmig.Config) {
		c.Plans = map[string]tenantmig.Limits{"": {RequestsPerSecond: 0.001, Burst: 2}}
	})
	f.create(m, "a", "off")
	f.ok(m.Tenants().Suspend(f.ctx, "off"))
	equal(t, f.value(must(m.Admit(f.ctx, "a")), m, "TABLE applied"), "1")
	equal(t, get(m, "a"), "200 1")
	for id, want := range map[string]uint32{"a": 8, "off": 7, "absent": 5, "": 3} {
		problem, known := tenantmig.ProblemOf(second(m.Admit(f.ctx, id)))
		equal(t, known, true)
		equal(t, problem.GRPCCode(), want)
	}
	f.ok(second(m.Ensure(f.ctx, "a")))
}
