package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/tenantmigtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestOnlyAVerifiedTokenChoosesTheTenant(t *testing.T) {
	m, err := tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL: pgtest.New(t).URL,
		Migrations:  os.DirFS("../orders/migrations"),
		Resolver:    verifiedTenant,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() })
	_, own := tenantmigtest.New(t, m)
	_, other := tenantmigtest.New(t, m)
	for _, c := range []struct {
		key  string
		life time.Duration
		want string
	}{
		{"right", time.Hour, own.ID},
		{"wrong", time.Hour, "token is required"},
		{"right", -time.Hour, "token is required"},
	} {
		token, err := issue([]byte(c.key), own.ID, c.life)
		r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+token)
		r.Header.Set("X-Tenant-ID", other.ID)
		authenticate([]byte("right"), m.Middleware(http.HandlerFunc(whoami))).ServeHTTP(w, r)
		if err != nil || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%+v: got %s, %v", c, w.Body, err)
		}
	}
}
