package schema

import (
	"context"
	"log/slog"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Shortcut returns a new schema's files, with the snapshot in place of those that it covers.
// If that might leave other owners or privileges, it logs why, and returns the files themselves.
func Shortcut(
	ctx context.Context, session *engine.Session, row *registry.Row,
	plan *source.Plan, files []*source.File, logger *slog.Logger,
) ([]*source.File, error) {
	short := plan.Shortcut(files)
	if len(short) == 0 || short[0].Covers == nil {
		return files, nil
	}
	reason, err := objection(ctx, session, row, plan.Premises())
	if err != nil || reason == "" {
		return short, err
	}
	logger.WarnContext(ctx, "tenantmig: the files are replayed, as the snapshot might leave other privileges",
		"schema", row.Schema, "file", short[0].Name, "reason", reason)
	return files, nil
}

// objection says which premise does not hold for a row, or returns "".
func objection(ctx context.Context, session *engine.Session, row *registry.Row, p source.Premises) (string, error) {
	switch {
	case p.Never != "":
		return p.Never + "; write it again with `tenantmig snapshot`", nil
	case p.NoRole != "" && row.Role != "":
		return "the tenant has a role, and " + p.NoRole, nil
	case p.NoExtras != "" && len(row.Set.Extras()) > 0:
		return "the tenant has an extra set, and " + p.NoExtras, nil
	case !p.Strict:
		return "", nil
	}
	facts, err := inspect.Circumstances(ctx, session.Pgx(), p.Roles)
	if err != nil {
		return "", err
	}
	const remedy = "; run `tenantmig snapshot` on a database that is like this one"
	for _, fact := range facts {
		if !slices.Contains(p.Facts, fact) {
			return fact + " here, but not where the snapshot was written" + remedy, nil
		}
	}
	for _, fact := range p.Facts {
		if !slices.Contains(facts, fact) {
			return fact + " where the snapshot was written, but not here" + remedy, nil
		}
	}
	return "", nil
}
