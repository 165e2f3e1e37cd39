package schema

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// Shortcut returns a new schema's files, with the snapshot in place of those that it covers.
// If that might leave something else, it logs why, and returns the files themselves.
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
	logger.WarnContext(ctx, "tenantmig: the files are replayed, as the snapshot might leave something else",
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
	}
	const remedy = "; run `tenantmig snapshot` on a database that is like this one"
	setting, err := otherSetting(ctx, session, p.SettingPremises)
	switch {
	case sqlstate.Is(err, sqlstate.InsufficientPrivilege):
		return "this role may not read a setting that the files may depend on: " + err.Error(), nil
	case err != nil:
		return "", err
	case setting != "":
		return "the setting " + setting + " had another value where the snapshot was written" + remedy, nil
	case !p.Strict:
		return "", nil
	}
	facts, err := inspect.Circumstances(ctx, session.Pgx(), p.Roles)
	if err != nil {
		return "", err
	}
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

// otherSetting names a setting that is not as the premises ask, or returns "".
func otherSetting(ctx context.Context, session *engine.Session, p source.SettingPremises) (string, error) {
	if len(p.Settings) == 0 && !p.AllCustom {
		return "", nil
	}
	here, err := inspect.Settings(ctx, session.Pgx(), slices.Collect(maps.Keys(p.Settings)), p.AllCustom)
	for _, name := range slices.Sorted(maps.Keys(here)) {
		if here[name] != p.Settings[name] {
			return name, err
		}
	}
	return "", err
}
