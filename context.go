package tenantmig

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"unicode"
	"unicode/utf8"
	"unique"

	"github.com/tenantmig/tenantmig/internal/registry"
)

// MaxIDLength is the longest tenant ID, in bytes.
const MaxIDLength = 255

// Isolation is how a tenant's data is kept apart from the others'.
type Isolation string

// The kinds of isolation.
const (
	// OwnSchema, "schema", is a schema of its own in a shared database.
	OwnSchema Isolation = registry.OwnSchema
	// OwnDatabase, "database", is a dedicated database with its own role.
	OwnDatabase Isolation = registry.OwnDatabase
	// SharedTables, "shared", is rows in one schema under row-level security.
	SharedTables Isolation = registry.SharedTables
)

// Tenant is a tenant and where it lives.
type Tenant struct {
	// ID is opaque text. It is compared byte for byte, and never used as a name in SQL.
	ID     string `json:"id"`
	Schema string `json:"schema"`
	// Version is the highest migration that the tenant had when this instance last looked.
	Version   int64     `json:"version"`
	Isolation Isolation `json:"isolation"`
	// Server is a name from Config.Servers, or "default". Database is empty
	// for the one in that server's URL.
	Server   string `json:"server"`
	Database string `json:"database,omitempty"`
	Plan     string `json:"plan,omitempty"`

	// serial tells this tenant from a later one with the same ID.
	serial int64
}

func tenantOf(row *registry.Row) Tenant {
	intern := func(s string) string { return unique.Make(s).Value() }
	return Tenant{
		ID: row.ID, Schema: row.Schema, Version: row.Unit().Set.Version(), Isolation: Isolation(intern(row.Isolation)),
		Server: intern(row.Server), Database: row.Database, Plan: intern(row.Plan), serial: row.Serial,
	}
}

// checkID refuses only what could not survive an HTTP header or a log line.
func checkID(id string) error {
	switch {
	case id == "":
		return fmt.Errorf("%w: it is empty", ErrInvalidTenant)
	case len(id) > MaxIDLength:
		return fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrInvalidTenant, len(id), MaxIDLength)
	case !utf8.ValidString(id) || strings.ContainsFunc(id, unicode.IsControl):
		return fmt.Errorf("%w: %q must be UTF-8 without control characters", ErrInvalidTenant, id)
	case strings.TrimSpace(id) != id:
		return fmt.Errorf("%w: %q starts or ends with a space", ErrInvalidTenant, id)
	}
	return nil
}

type tenantKey struct{}

// tenantContext is context.WithValue without the allocation for the value.
type tenantContext struct {
	context.Context
	tenant *Tenant
	// asked, if set, records that a Go migration wanted to know its tenant. That
	// is nil where a schema is migrated for no one tenant.
	asked *atomic.Bool
}

func (c *tenantContext) Value(key any) any {
	if key == (tenantKey{}) {
		return c
	}
	return c.Context.Value(key)
}

// NewContext returns a context that carries t, for use with [Migrator.DB].
func NewContext(ctx context.Context, t Tenant) context.Context {
	return &tenantContext{Context: ctx, tenant: &t}
}

// FromContext returns the tenant that the middleware, [NewContext] or a running
// Go migration put in ctx.
func FromContext(ctx context.Context) (Tenant, bool) {
	c, ok := ctx.Value(tenantKey{}).(*tenantContext)
	if ok && c.asked != nil {
		c.asked.Store(true)
	}
	if !ok || c.tenant == nil {
		return Tenant{}, false
	}
	return *c.tenant, true
}
