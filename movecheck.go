package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// check refuses a move that cannot succeed. It changes nothing.
func (v *mover) check(ctx context.Context) error {
	row, o := v.source, v.options
	if _, err := v.cluster.Server(o.Server); err != nil {
		return err
	}
	switch {
	case v.plan == nil:
		return errNoMigrations
	case row.Host != nil || o.Isolation == SharedTables:
		return refusef("tenants cannot be moved into or out of shared tables, where they have rows and no schema")
	case o.Isolation != OwnSchema && o.Isolation != OwnDatabase:
		return refusef("there is no isolation %q; use %s or %s", o.Isolation, OwnDatabase, OwnSchema)
	case row.Status == registry.Deleting || row.State == registry.Migrating:
		return fmt.Errorf("%w: it is being migrated or deleted", ErrMaintenance)
	}
	err := v.withSession(ctx, cluster.Home, func(s *engine.Session) error { return takeIf(ctx, s, v.rolloutLock().free()) })
	switch {
	case errors.Is(err, errBusy):
		return fmt.Errorf("%w: a rollout is running", ErrMaintenance)
	case err != nil:
		return err
	case len(v.plan.Pending(row.Set)) > 0 || row.State != registry.Available:
		return refusef("it has pending or failed migrations; bring it up first")
	case v.plan.Set().Lacks(row.Set) || v.checkExtras(row.Set.Extras()...) != nil:
		return refusef("it has migrations that this build lacks; move it with the build that has them")
	}
	controls, err := v.presence.refresh(ctx)
	if err != nil {
		return err
	}
	for _, instance := range controls.Instances {
		if instance.SetID != nil && instance.Overdue < 0 && !slices.Contains(instance.Servers, o.Server) {
			return refusef("the running instance %s has no server %q, and could not serve the tenant there; add it to Config.Servers first", instance.Name, o.Server)
		}
	}
	if err := v.withSession(ctx, row.Place, func(s *engine.Session) error { return v.checkSource(ctx, s) }); err != nil {
		return err
	}
	return v.withSession(ctx, cluster.Place{Server: o.Server}, func(s *engine.Session) error { return v.checkTarget(ctx, s) })
}

func (v *mover) checkSource(ctx context.Context, session *engine.Session) (err error) {
	if err := refuseDependents(inspect.Dependents(ctx, session.Pgx(), v.source.Schema)); err != nil {
		return err
	}
	if v.source.Database != "" {
		strays, err := inspect.Outside(ctx, session.Pgx(), v.source.Schema)
		if err != nil {
			return err
		}
		if len(strays) > 0 {
			return refusef("its database holds things outside its schema, which the move would lose: %s", strings.Join(strays[:min(len(strays), 20)], "; "))
		}
	}
	published, err := session.Send(ctx, sqltext.Stmt(`SELECT string_agg(pubname, ', ') FROM pg_publication p WHERE
		EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = ANY (`+inspect.Relations+`)) OR
		EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = to_regnamespace($1))`, sqltext.Ident(v.source.Schema)))
	if err != nil {
		return err
	}
	if names := published[0].Value(); names != "" {
		return refusef("its tables are in the publication %s, and the moved ones would not be; take them out first", names)
	}
	if v.locale, err = session.Locale(ctx); err != nil {
		return err
	}
	v.extensions, err = inspect.Extensions(ctx, session.Pgx(), v.source.Schema)
	return err
}

func (v *mover) checkTarget(ctx context.Context, session *engine.Session) error {
	locale, err := session.Locale(ctx)
	if err != nil {
		return err
	}
	// Systems spell one locale as en_US.UTF-8 or en_US.utf8.
	if !strings.EqualFold(strings.ReplaceAll(locale, "-", ""), strings.ReplaceAll(v.locale, "-", "")) {
		return refusef("its text would sort or encode differently: it has %s, and the database of server %q has %s", v.locale, v.options.Server, locale)
	}
	replies, err := session.Send(ctx, sqltext.Stmt(`
		SELECT 'the role needs CREATEDB' FROM pg_roles WHERE rolname = current_user AND $2 <> '' AND NOT (rolcreatedb OR rolsuper)
		UNION ALL SELECT 'the role needs CREATEROLE' FROM pg_roles WHERE rolname = current_user AND $3 <> '' AND NOT (rolcreaterole OR rolsuper)
		UNION ALL SELECT 'the role needs CREATE on the database' WHERE $2 = '' AND NOT has_database_privilege(current_database(), 'CREATE')
		UNION ALL SELECT format('the name %s is taken', $1::text)
			WHERE to_regnamespace($1) IS NOT NULL OR to_regrole($1) IS NOT NULL OR EXISTS (SELECT FROM pg_database WHERE datname = $1)
		UNION ALL SELECT format('extension %s is not available', e) FROM unnest($4::text[]) e WHERE e NOT IN (SELECT name FROM pg_available_extensions)`,
		v.target.Schema, v.target.Database, v.target.Role, sqltext.Array(v.extensions)))
	if err != nil || len(replies[0]) == 0 {
		return err
	}
	return refusef("on server %q, %s", v.options.Server, strings.Join(slices.Concat(replies[0]...), ", and "))
}
