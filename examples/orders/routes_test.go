package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/tenantmigtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestOrders(t *testing.T) {
	m, err := tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL: pgtest.New(t).URL,
		Migrations:  os.DirFS("migrations"),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() })
	for _, want := range []int{http.StatusOK, http.StatusConflict} {
		w := httptest.NewRecorder()
		routes(m).ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodPut, "/tenants/acme", nil))
		if w.Code != want {
			t.Fatalf("a sign-up got %d, want %d", w.Code, want)
		}
	}
	for sku, want := range map[string]string{
		"tea":  `{"id":1,"customer":"ann","sku":"tea","quantity":2,"cents":700`,
		"pot":  `{"id":1,`,
		"cake": "unknown product",
	} {
		t.Run(sku, func(t *testing.T) {
			t.Parallel()
			ctx, _ := tenantmigtest.New(t, m)
			w := httptest.NewRecorder()
			body := strings.NewReader(`{"customer":"ann","sku":"` + sku + `","quantity":2}`)
			routes(m).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/orders", body))
			if !strings.Contains(w.Body.String(), want) {
				t.Fatalf("got %s, want %s", w.Body, want)
			}
		})
	}
}
