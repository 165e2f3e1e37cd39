package registry

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3"
)

// Format is the version of the registry's last migration.
const Format = 2

const formatTable = "tenant_registry_version"

var (
	// ErrNotInstalled reports a database with no registry.
	ErrNotInstalled = errors.New("this database has no tenantmig registry; " +
		"check the URL, or run `tenantmig create` or `tenantmig adopt` first")
	// ErrOutdated reports a registry of an older format.
	ErrOutdated = errors.New("the registry is of an older release; " +
		"start the new build, or run `tenantmig up`, to upgrade it")
)

// Check returns nil if this build can use the registry as it stands.
func (r *Registry) Check(ctx context.Context) error {
	found, err := one(ctx, r, r.pool, pgx.RowToStructByPos[struct {
		Server      int
		Table, Ours bool
	}], `SELECT current_setting('server_version_num')::int, count(*) FILTER (WHERE relname = 'tenant') > 0,
			count(*) FILTER (WHERE relname = 'tenant_control') > 0 AND count(*) FILTER (WHERE relname = $2) > 0
		FROM pg_class WHERE relnamespace = to_regnamespace($1)
			AND relname IN ('tenant', 'tenant_control', $2)`, r.quoted, formatTable)
	switch {
	case err != nil:
		return err
	case found.Server < 150000:
		return fmt.Errorf("the server is PostgreSQL %d; tenantmig needs 15 or later", found.Server/10000)
	case found.Table && !found.Ours:
		return fmt.Errorf("the table %s.tenant exists and is not tenantmig's; "+
			"name another schema in Config.RegistrySchema (--registry-schema), "+
			"then register your tenants with `tenantmig adopt`", r.schema)
	case !found.Table:
		return ErrNotInstalled
	}
	format, err := one(ctx, r, r.pool, pgx.RowToStructByPos[struct{ Current, Oldest int64 }],
		"SELECT (SELECT max(version_id) FROM @."+formatTable+"), oldest_format FROM @.tenant_control")
	switch {
	case err != nil:
		return err
	case format.Oldest > Format:
		return fmt.Errorf("the registry has format %d and needs a build that knows format %d or later, "+
			"but this one knows %d; upgrade tenantmig",
			format.Current, format.Oldest, Format)
	case format.Current < Format:
		return ErrOutdated
	}
	return nil
}

// Install applies the registry's own migrations. db is one connection, which
// holds the installation lock and is reset afterwards.
func (r *Registry) Install(ctx context.Context, db *sql.DB, files fs.FS) error {
	var exists bool
	if err := db.QueryRowContext(ctx, "SELECT to_regnamespace($1) IS NOT NULL", r.quoted).Scan(&exists); err != nil {
		return err
	}
	setup := "SET search_path = " + r.quoted + ", pg_temp"
	if !exists {
		setup = "CREATE SCHEMA " + r.quoted + "; " + setup
	}
	if _, err := db.ExecContext(ctx, setup); err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files,
		goose.WithTableName(formatTable), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	_, err = provider.Up(ctx)
	return err
}
