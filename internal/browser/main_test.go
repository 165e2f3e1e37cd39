// Package browser tests the fleet page in Chromium. It is apart from package admin so
// that the browser's driver stays out of the go.sum of those who use that.
package browser

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"testing/fstest"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/admin"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// open returns a build whose migrations are the given statements, one a file.
func open(t *testing.T, db *pgtest.DB, statements ...string) *tenantmig.Migrator {
	files := fstest.MapFS{}
	for i, sql := range statements {
		files[fmt.Sprintf("%d_step.sql", i+1)] = &fstest.MapFile{Data: []byte("-- +goose Up\n" + sql + ";")}
	}
	m := must(tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL:   db.URL,
		Migrations:    files,
		Logger:        slog.New(slog.DiscardHandler),
		ShutdownGrace: -1,
	}))
	t.Cleanup(func() { _ = m.Close() })
	return m
}

// mount serves the handler under a prefix, and returns its address.
func mount(t *testing.T, m *tenantmig.Migrator) string {
	mux := http.NewServeMux()
	mux.Handle("/ops/fleet/", must(admin.New(m, admin.Token("secret"))))
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL + "/ops/fleet"
}
