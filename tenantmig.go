package tenantmig

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/route"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Migrator is one instance's handle on a fleet of tenants. It is safe for concurrent use.
type Migrator struct {
	config Config
	// plan is nil after Connect without migrations.
	plan     *source.Plan
	cluster  *cluster.Cluster
	engine   *engine.Engine
	registry *registry.Registry
	router   *route.Router
	sqlDB    *sql.DB

	life     *lifetime
	presence *presence
	events   *events
	cache    cache
	flights  flights
	lanes    lanes
	recent   recent
	limiters sync.Map

	closeOnce sync.Once
	closeErr  error
}

// Open parses the migrations, installs or upgrades the registry, applies any
// global migrations, and enters this instance as a running build. It migrates
// no tenant. ctx bounds only the call.
func Open(ctx context.Context, config Config) (*Migrator, error) {
	if !config.hasMigrations() {
		return nil, fmt.Errorf("tenantmig: %w", errors.Join(config.withDefaults().validate(), errNoMigrations))
	}
	return open(config, false, func(m *Migrator) error {
		if err := m.install(ctx); err != nil {
			return err
		}
		if err := m.verifyPlan(ctx); err != nil {
			return err
		}
		if err := m.presence.start(ctx, m.plan); err != nil {
			return err
		}
		if err := m.presence.shareWaits(ctx); err != nil {
			return err
		}
		return m.migrateGlobal(ctx)
	})
}

// Connect is Open for tools that look at a fleet or mend it. It creates
// nothing, needs no migrations for verbs that do not use them, accepts files
// that Open would refuse as edited, and does not count as a running build.
func Connect(ctx context.Context, config Config) (*Migrator, error) {
	return open(config, true, func(m *Migrator) error {
		return cluster.Explain(ignore(m.registry.Check(ctx), registry.ErrNotInstalled))
	})
}

func open(config Config, tool bool, start func(*Migrator) error) (*Migrator, error) {
	m, err := assemble(config.withDefaults(), tool)
	if err == nil {
		if err = start(m); err != nil {
			_ = m.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("tenantmig: %w", err)
	}
	return m, nil
}

// assemble wires the parts together. It connects to nothing.
func assemble(config Config, tool bool) (*Migrator, error) {
	m := &Migrator{config: config, life: newLifetime()}
	m.cache.start, m.recent.logUnavailable.Interval = time.Now(), time.Second
	err := config.validate()
	if config.hasMigrations() {
		var planErr error
		m.plan, planErr = config.loadPlan(!tool)
		err = errors.Join(err, planErr)
	}
	if err != nil {
		return nil, err
	}
	m.lanes, m.presence = newLanes(config.MaxConns), newPresence(m)
	if m.cluster, err = cluster.New(config.clusterConfig(sessionName(m.presence.id))); err != nil {
		return nil, err
	}
	m.engine = engine.New(m.cluster)
	m.registry = registry.New(m.home().Control(), config.RegistrySchema, max(config.FreezeTimeout/2, minRegistryTimeout))
	m.router = route.New(m.cluster, m.directory(), config.SharedSchemas)
	m.sqlDB = m.router.OpenDB()
	m.events = startEvents(config)
	return m, nil
}

func (m *Migrator) home() *cluster.Server {
	server, _ := m.cluster.Server(cluster.HomeServer)
	return server
}

// Close stops new work, gives running files ShutdownGrace to finish, cancels
// the rest and releases their claims. It waits for every goroutine and, as a
// pgx pool does, for the caller's open rows and transactions. It abandons a
// Go migration that ignores its context, and an OnEvent hook that hangs.
func (m *Migrator) Close() error {
	m.closeOnce.Do(func() {
		m.life.end(m.config.ShutdownGrace)
		m.closeErr = errors.Join(m.presence.stop(), m.sqlDB.Close(), m.engine.Close())
		m.cluster.Close()
		m.events.stop()
	})
	return m.closeErr
}
