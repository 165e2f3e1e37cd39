package tenantmig_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing/fstest"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// exampleConfig returns a configuration for an empty database, with one migration.
func exampleConfig() tenantmig.Config {
	return tenantmig.Config{
		DatabaseURL: pgtest.ExampleURL(),
		Migrations:  fstest.MapFS{"1_orders.sql": {Data: []byte("-- +goose Up\nCREATE TABLE orders (item text);")}},
		Logger:      slog.New(slog.DiscardHandler),
	}
}

// indented spreads a JSON body over lines, and leaves any other as it is.
func indented(body []byte) string {
	var out bytes.Buffer
	if json.Indent(&out, body, "", "  ") != nil {
		return string(body)
	}
	return out.String()
}

func ExampleMigrator_Middleware() {
	ctx := context.Background()
	m := must(tenantmig.Open(ctx, exampleConfig()))
	defer m.Close()
	must(m.Tenants().Create(ctx, "acme"))

	handler := m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tenant, _ := tenantmig.FromContext(r.Context())
		fmt.Fprintln(w, tenant.ID, "is at version", tenant.Version)
	}))
	for _, id := range []string{"acme", "nobody"} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		w := httptest.NewRecorder()
		r.Header.Set("X-Tenant-ID", id)
		handler.ServeHTTP(w, r)
		fmt.Print(w.Code, " ", indented(w.Body.Bytes()))
	}
	// Output:
	// 200 acme is at version 1
	// 404 {
	//   "type": "about:blank",
	//   "title": "Not Found",
	//   "status": 404,
	//   "code": "tenant_not_found",
	//   "detail": "There is no such tenant."
	// }
}

func ExampleDB() {
	ctx := context.Background()
	m := must(tenantmig.Open(ctx, exampleConfig()))
	defer m.Close()
	acme := tenantmig.NewContext(ctx, must(m.Tenants().Create(ctx, "acme")))
	globex := tenantmig.NewContext(ctx, must(m.Tenants().Create(ctx, "globex")))

	must(m.DB().Exec(acme, "INSERT INTO orders VALUES ($1)", "anvil"))
	for _, ctx := range []context.Context{acme, globex, ctx} {
		var n int
		err := m.DB().QueryRow(ctx, "SELECT count(*) FROM orders").Scan(&n)
		fmt.Println(n, err)
	}
	// Output:
	// 1 <nil>
	// 0 <nil>
	// 0 the context has no tenant; use Middleware, or Ensure and NewContext
}

func ExampleFleet_Up() {
	ctx := context.Background()
	config := exampleConfig()
	old := must(tenantmig.Open(ctx, config))
	for _, id := range []string{"acme", "globex", "initech"} {
		must(old.Tenants().Create(ctx, id))
	}
	old.Close()

	// The next build has one more file.
	note := []byte("-- +goose Up\nALTER TABLE orders ADD note text;")
	config.Migrations.(fstest.MapFS)["2_note.sql"] = &fstest.MapFile{Data: note}
	m := must(tenantmig.Open(ctx, config))
	defer m.Close()
	fmt.Println("on demand:", must(m.Ensure(ctx, "acme")).Version)
	fmt.Println("by Up:", must(m.Fleet().Up(ctx, tenantmig.Rollout{Workers: 2})).Migrated)
	fmt.Println("all reached 2:", must(m.Fleet().Reached(ctx, 2)))
	// Output:
	// on demand: 2
	// by Up: 2
	// all reached 2: true
}
