package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// as returns the context of a tenant that is ready.
func (f *fleet) as(m *tenantmig.Migrator, id string) context.Context {
	f.t.Helper()
	t, err := m.Ensure(f.ctx, id)
	f.ok(err)
	return tenantmig.NewContext(f.ctx, t)
}

// value returns the one value of a routed query, as text.
func (f *fleet) value(ctx context.Context, m *tenantmig.Migrator, sql string, args ...any) string {
	f.t.Helper()
	var text string
	f.ok(m.DB().QueryRow(ctx, "SELECT coalesce(("+sql+")::text, '')", args...).Scan(&text))
	return text
}

// serve sends a request through the middleware to a handler that reports the version that it finds.
func serve(m *tenantmig.Migrator, id string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	w := httptest.NewRecorder()
	r.Header.Set("X-Tenant-ID", id)
	m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rows, _ := m.DB().Query(r.Context(), "SELECT max(version_id) FROM goose_db_version")
		version, err := pgx.CollectOneRow(rows, pgx.RowTo[int64])
		if problem, ok := tenantmig.ProblemOf(err); ok {
			problem.Write(w)
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			fmt.Fprint(w, version)
		}
	})).ServeHTTP(w, r)
	return w
}

// get is serve in short: the status, and the version or the problem's code.
func get(m *tenantmig.Migrator, id string) string {
	w := serve(m, id)
	var problem tenantmig.Problem
	if w.Code == http.StatusOK || json.Unmarshal(w.Body.Bytes(), &problem) != nil {
		return fmt.Sprint(w.Code, " ", w.Body)
	}
	return fmt.Sprint(w.Code, " ", problem.Code)
}

func (f *fleet) awaitGet(m *tenantmig.Migrator, id, want string) {
	f.t.Helper()
	pgtest.Eventually(f.t, id+" to get "+want, func() bool { return get(m, id) == want })
}
