package ecosystem

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/ecosystem/gintenant"
)

func init() { gin.SetMode(gin.TestMode) }

func get(handler http.Handler, ids ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
	addTenants(r.Header, ids...)
	handler.ServeHTTP(w, r)
	return w
}

func TestGin(t *testing.T) {
	t.Parallel()
	f := newService(t)
	engine := gin.New()
	engine.GET("/", gintenant.Middleware(f.Migrator), func(c *gin.Context) {
		body, err := f.readNote(c.Request.Context())
		check(t, err) // also if a refused request gets this far
		c.String(http.StatusOK, body)
	})
	for _, c := range calls {
		w := get(engine, c.ids...)
		if c.problem == "" {
			equal(t, w.Code, http.StatusOK)
			equal(t, w.Body.String(), c.note)
			continue
		}
		var problem tenantmig.Problem
		check(t, json.Unmarshal(w.Body.Bytes(), &problem))
		equal(t, w.Code, c.status)
		equal(t, problem.Code, c.problem)
		equal(t, w.Header().Get("Content-Type"), "application/problem+json")
		equal(t, w.Header().Get("Retry-After") != "", c.retry)
	}
}

func TestGinsOwnContextHasTheTenantOnlyWithFallback(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	for fallback, want := range map[bool]string{false: "", true: "acme"} {
		engine := gin.New()
		engine.ContextWithFallback = fallback
		engine.GET("/", gintenant.Middleware(f.Migrator), func(c *gin.Context) {
			tn, _ := tenantmig.FromContext(c)
			c.String(http.StatusOK, tn.ID)
		})
		equal(t, get(engine, "acme").Body.String(), want)
	}
}
