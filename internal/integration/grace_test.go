package integration

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// cutOff returns an instance that has served some tenants, and has since lost the registry.
func (f *fleet) cutOff(grace time.Duration, far option, served ...string) (*tenantmig.Migrator, *pgtest.Proxy) {
	f.t.Helper()
	proxy := f.Proxy()
	m := f.open(history(1), far, func(c *tenantmig.Config) {
		c.DatabaseURL = proxy.URL
		c.RegistryGrace = grace
	})
	for _, id := range served {
		equal(f.t, get(m, id), "200 1")
	}
	proxy.SetDown(true)
	return m, proxy
}

func readinessOf(m *tenantmig.Migrator) int {
	w := httptest.NewRecorder()
	m.Readiness().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	return w.Code
}

func TestKnownTenantsAreServedWithoutTheRegistryAndLoseNoWrite(t *testing.T) {
	f, _, far := twoServers(t)
	other := f.open(history(1), far)
	for _, id := range []string{"stays", "moved", "deleted", "suspended", "unknown"} {
		f.signUp(other, id, tenantmig.CreateOptions{Server: "far"}, "before")
	}
	f.signUp(other, "home", tenantmig.CreateOptions{Server: "default"}, "before")
	m, proxy := f.cutOff(time.Hour, far, "stays", "moved", "deleted", "suspended", "home")
	f.eventually("the home tenant's entry to lapse", func() bool { return second(m.Ensure(f.ctx, "home")) != nil })
	f.ok(f.write(m, "stays", "during"))
	f.ok(f.write(m, "moved", "during"))
	equal(t, get(m, "unknown"), "503 tenant_unavailable")
	equal(t, readinessOf(m), http.StatusOK)

	// The others still reach the registry.
	home := tenantmig.MoveOptions{Server: "default", Isolation: tenantmig.OwnSchema, KeepSource: true}
	f.ok(second(other.Tenants().Move(f.ctx, "moved", home)))
	f.ok(other.Tenants().Delete(f.ctx, "deleted"))
	f.signUp(other, "deleted", tenantmig.CreateOptions{Server: "far"}, "successor")
	f.ok(other.Tenants().Suspend(f.ctx, "suspended"))
	f.fails(f.write(m, "moved", "lost"), tenantmig.ErrUnavailable)
	f.fails(f.write(m, "deleted", "mixed"), tenantmig.ErrUnavailable)
	equal(t, get(m, "suspended"), "200 1")

	proxy.SetDown(false)
	f.awaitGet(m, "suspended", "403 tenant_suspended")
	f.awaitTokens(m, "stays", "before during")
	f.awaitTokens(m, "moved", "before during")
	f.awaitTokens(m, "deleted", "successor")
}

func TestTheRegistryGraceEnds(t *testing.T) {
	f, _, far := twoServers(t)
	f.signUp(f.open(history(1), far), "acme", tenantmig.CreateOptions{Server: "far"}, "before")
	m, _ := f.cutOff(time.Second, far, "acme")
	f.awaitGet(m, "acme", "503 tenant_unavailable")
	f.eventually("the instance not to be ready", func() bool { return readinessOf(m) != http.StatusOK })
}
