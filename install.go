package tenantmig

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

//go:embed migrations/*.sql
var registryFiles embed.FS

// minRegistryTimeout keeps a short FreezeTimeout from cutting off honest queries.
const minRegistryTimeout = 5 * time.Second

// install creates or upgrades the registry. Many instances may try at once.
func (m *Migrator) install(ctx context.Context) error {
	for tries := 0; ; tries++ {
		err := m.registry.Check(ctx)
		if !errors.Is(err, registry.ErrNotInstalled) && !errors.Is(err, registry.ErrOutdated) {
			return cluster.Explain(err)
		}
		if err := m.tryInstall(ctx); !errors.Is(err, errBusy) {
			if err != nil {
				return fmt.Errorf("install the registry in schema %q (the role needs CREATE on the database): %w", m.config.RegistrySchema, err)
			}
			return m.registry.Check(ctx)
		}
		if err := sleep(ctx, backoff(tries, 20*time.Millisecond, time.Second), nil); err != nil {
			return err
		}
	}
}

func (m *Migrator) tryInstall(ctx context.Context) error {
	files, err := fs.Sub(registryFiles, "migrations")
	if err != nil {
		return err
	}
	return m.withSession(ctx, cluster.Home, func(session *engine.Session) error {
		if err := lockOf("registry", m.config.RegistrySchema).take(ctx, session); err != nil {
			return err
		}
		return session.SQL(func(db *sql.DB) error { return m.registry.Install(ctx, db, files) })
	})
}

// migrateGlobal applies the global migrations, as if their schema were a tenant's.
func (m *Migrator) migrateGlobal(ctx context.Context) error {
	if m.config.GlobalMigrations == nil {
		return nil
	}
	_, err := m.registry.Insert(ctx, &registry.Row{
		ID: registry.GlobalID, Schema: m.config.GlobalSchema, Place: cluster.Home, Isolation: registry.OwnSchema,
		State: registry.Pending, Status: registry.System, Fresh: true, Wave: -1, Set: source.EmptySet(source.Global),
	})
	if err != nil {
		return err
	}
	row, err := m.registry.Get(ctx, registry.GlobalID)
	switch {
	case errors.Is(err, ErrNotFound):
		return fmt.Errorf("Config.GlobalSchema is %q, which is a tenant's schema; choose another", m.config.GlobalSchema)
	case err != nil:
		return err
	case row.Schema != m.config.GlobalSchema:
		return fmt.Errorf("Config.GlobalSchema is %q, but the global migrations were applied in %q; set it back", m.config.GlobalSchema, row.Schema)
	}
	if err := m.complete(ctx, row, goal{lane: requestLane, force: true}); err != nil {
		return tenantError(row.ID, err)
	}
	return nil
}
