package ecosystem

import (
	"context"
	"net/http"
	"testing"

	"connectrpc.com/connect"

	"github.com/tenantmig/tenantmig"
)

// call is a request's tenant headers, and either the note that it reads or the problem that it gets.
type call struct {
	ids     []string
	note    string
	problem string
	status  int
	code    connect.Code
	retry   bool
}

// calls are made in order, on a fleet from newService.
var calls = []call{
	{ids: []string{"acme"}, note: "acme's note"},
	{ids: []string{"limited"}, note: "limited's note"},
	{[]string{"limited"}, "", "tenant_rate_limited", http.StatusTooManyRequests, connect.CodeResourceExhausted, true},
	{ids: []string{"globex"}, note: "globex's note"},
	{[]string{"nobody"}, "", "tenant_not_found", http.StatusNotFound, connect.CodeNotFound, false},
	{[]string{"suspended"}, "", "tenant_suspended", http.StatusForbidden, connect.CodePermissionDenied, false},
	{[]string{"acme", "globex"}, "", "tenant_invalid", http.StatusBadRequest, connect.CodeInvalidArgument, false},
	{nil, "", "tenant_invalid", http.StatusBadRequest, connect.CodeInvalidArgument, false},
}

// newService adds a suspended tenant and one that may call once an hour, and gives each tenant a note.
func newService(t *testing.T) *fleet {
	t.Helper()
	f := newFleet(t)
	for id, plan := range map[string]string{"acme": "", "globex": "", "suspended": "", "limited": "hourly"} {
		tn, err := f.Tenants().Create(t.Context(), id, tenantmig.CreateOptions{Plan: plan})
		check(t, err)
		ctx := tenantmig.NewContext(t.Context(), tn)
		_, err = f.DB().Exec(ctx, "INSERT INTO notes (body) VALUES ($1)", id+"'s note")
		check(t, err)
	}
	check(t, f.Tenants().Suspend(t.Context(), "suspended"))
	return f
}

func (f *fleet) readNote(ctx context.Context) (body string, err error) {
	err = f.DB().QueryRow(ctx, "SELECT body FROM notes").Scan(&body)
	return body, err
}

func addTenants(header http.Header, ids ...string) {
	for _, id := range ids {
		header.Add("X-Tenant-ID", id)
	}
}
