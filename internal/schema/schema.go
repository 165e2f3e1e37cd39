// Package schema names, builds and looks at the schema that a registry row stands for.
package schema

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// NewName returns a name that needs no quoting and was never used. The label is
// only for people. Since the registry has the name before the schema, database
// or role exists, the name also marks those as the library's own.
func NewName(label string) string {
	separates := func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') }
	name := strings.Join(append([]string{"tenant"}, strings.FieldsFunc(strings.ToLower(label), separates)...), "_")
	return strings.TrimRight(name[:min(len(name), 40)], "_") + "_" + strings.ToLower(rand.Text()[:12])
}

// NamePattern matches the names from NewName, and FencedPrefix starts those from FencedName.
const (
	NamePattern  = `^tenant_(.*_)?[a-z2-7]{12}$`
	FencedPrefix = "tenantmig_fenced_"
)

// FencedName is what a row's schema is called once queries must no longer find
// it. One build must find what another fenced, so it can never change.
func FencedName(row *registry.Row) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "tenantmig\x00fence\x00%d\x00%s", row.Serial, row.Schema))
	return fmt.Sprintf("%s%x", FencedPrefix, binary.BigEndian.Uint64(sum[:]))
}

// Layout is what all of a fleet's schemas have in common.
type Layout struct {
	// Shared follows a tenant's schema on the search path.
	Shared []string
	// TenantColumn holds the tenant's ID in shared tables.
	TenantColumn string
}

// SharedRows returns the rows of a tenant in shared tables.
func (l Layout) SharedRows(row *registry.Row) transfer.SharedRows {
	return transfer.SharedRows{Schema: row.Schema, Shared: l.Shared, Column: l.TenantColumn, TenantID: row.ID}
}

// CheckExtensions refuses a database that has the files' extensions out of the tenants' reach.
func (l Layout) CheckExtensions(ctx context.Context, e *engine.Engine, place cluster.Place, plan *source.Plan) error {
	extensions := plan.Extensions()
	if len(extensions) == 0 {
		return nil
	}
	return e.WithSession(ctx, place, func(session *engine.Session) error {
		return session.CheckExtensions(ctx, extensions, l.Shared)
	})
}

// MustExist keeps a wrong URL from passing for work that is already done.
func MustExist(ctx context.Context, session *engine.Session, row *registry.Row) error {
	exists, err := transfer.Exists(ctx, session, row.Schema)
	if err != nil || exists {
		return err
	}
	return errs.Refusef("its schema %q is not on server %q; "+
		"check that server's URL or, if the schema is really gone, run `tenantmig repair` first",
		row.Schema, row.Server)
}

// Sides returns the schemas that are named after a tenant's, as by current_schema() || '_audit' in a file.
func (l Layout) Sides(ctx context.Context, session *engine.Session, name string) ([]string, error) {
	sides, err := inspect.Sides(ctx, session.Pgx(), name)
	return slices.DeleteFunc(sides, func(side string) bool { return slices.Contains(l.Shared, side) }), err
}

// CheckDependents refuses if dropping the named schemas would reach beyond them.
func CheckDependents(ctx context.Context, session *engine.Session, names ...string) error {
	return refuseDependents(inspect.Dependents(ctx, session.Pgx(), names...))
}

// CheckRowDependents is CheckDependents for the rows of a tenant in shared tables.
func (l Layout) CheckRowDependents(ctx context.Context, session *engine.Session, row *registry.Row) error {
	return refuseDependents(l.SharedRows(row).Dependents(ctx, session))
}

func refuseDependents(dependents []string, err error) error {
	if err != nil || len(dependents) == 0 {
		return err
	}
	return errs.Refusef("things outside the tenant depend on it, and would be lost with it; "+
		"drop or change them first: %s", strings.Join(dependents, "; "))
}

// Tracks returns the tracks of a row's set. If that is lost, they are those that its schema has tables for.
func Tracks(ctx context.Context, session *engine.Session, row *registry.Row) ([]string, error) {
	switch {
	case !row.Set.Lost():
		return row.Set.Tracks(), nil
	case row.ID == registry.GlobalID:
		return []string{source.Global}, nil
	}
	return TracksIn(ctx, session, row.Schema)
}

// TracksIn returns the common track, and the extra sets that a tenant's schema has history tables for.
func TracksIn(ctx context.Context, session *engine.Session, name string) ([]string, error) {
	prefix := source.HistoryTable(source.Common) + "_"
	replies, err := session.Send(ctx, sqltext.Stmt(`SELECT substr(relname, length($2) + 1) FROM pg_catalog.pg_class c
		WHERE oid = ANY (`+inspect.Relations+`) AND relkind = 'r' AND starts_with(relname, $2)
			AND EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attname = 'is_applied')
		ORDER BY 1`, sqltext.Ident(name), prefix))
	if err != nil {
		return nil, err
	}
	return append([]string{source.Common}, slices.Concat(replies[0]...)...), nil
}
