package tenantmig

import (
	"context"
	"database/sql"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/route"
)

// DB runs queries in the schema of the context's tenant. Its methods are those
// of a pgx pool, so it fits the interface that sqlc generates. Each call looks
// at the tenant's standing anew, and fails with [ErrNoTenant] if there is none.
type DB struct{ m *Migrator }

// DB returns the handle for tenants' queries.
func (m *Migrator) DB() DB { return DB{m} }

// Exec runs sql. Without arguments, it may hold several commands.
func (db DB) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return db.m.router.Exec(ctx, sql, args...)
}

// Query runs sql and returns its rows, which hold a connection until they are closed.
func (db DB) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return db.m.router.Query(ctx, sql, args...)
}

// QueryRow runs sql and returns its first row.
func (db DB) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return db.m.router.QueryRow(ctx, sql, args...)
}

// Begin starts a transaction, which stays with the tenant of ctx. Its own Begin nests.
func (db DB) Begin(ctx context.Context) (pgx.Tx, error) { return db.m.router.Begin(ctx) }

// BeginTx is Begin with options.
func (db DB) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	return db.m.router.BeginTx(ctx, options)
}

// SendBatch runs a batch as one transaction. The results must be closed.
func (db DB) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return db.m.router.SendBatch(ctx, batch)
}

// CopyFrom bulk-loads rows with COPY.
func (db DB) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return db.m.router.CopyFrom(ctx, table, columns, rows)
}

// SQL returns the same routing as a *sql.DB, for sqlx, GORM and ent. Use its
// methods that take a context. The Migrator closes it.
func (db DB) SQL() *sql.DB { return db.m.sqlDB }

func (m *Migrator) directory() route.Directory {
	return route.Directory{
		Resolve: m.target, Epoch: m.cache.epoch.Load, Forget: m.cache.drop, Unavailable: unavailable,
		TenantID: func(ctx context.Context) string {
			t, _ := FromContext(ctx)
			return t.ID
		},
	}
}

// target trusts the context for who the tenant is, and the cache for where it is.
func (m *Migrator) target(ctx context.Context) (route.Target, error) {
	t, ok := FromContext(ctx)
	if !ok {
		return route.Target{}, ErrNoTenant
	}
	epoch := m.cache.epoch.Load()
	e, err := m.resolve(ctx, t.ID, m.config.RequestTimeout)
	if err == nil && t.serial > e.tenant.serial {
		m.cache.forget(t.ID) // the context is newer than the cache
		e, err = m.resolve(ctx, t.ID, m.config.RequestTimeout)
	}
	if err != nil {
		return route.Target{}, err
	}
	if t.serial != 0 && t.serial != e.tenant.serial {
		return route.Target{}, tenantError(t.ID, ErrNotFound)
	}
	t, limits := e.tenant, m.config.limits(e.tenant.Plan)
	target := route.Target{
		ID: t.ID, Place: cluster.Place{Server: t.Server, Database: t.Database}, Schema: t.Schema, Role: e.role, Shape: e.set.ID(),
		MaxConns: limits.MaxConns, StatementTimeout: limits.StatementTimeout, Epoch: epoch,
	}
	if t.Isolation == SharedTables {
		target.Admit, target.Serial = m.registry.Admit(), t.serial
	}
	return target, nil
}

// recheck cancels the running queries of those tenants that have been suspended or deleted.
func (m *Migrator) recheck(ids ...string) {
	active := m.router.Active()
	for _, id := range ids {
		if !slices.Contains(active, id) {
			continue
		}
		m.life.spawn(func() {
			e, err := m.lookup(m.life.open, id)
			if err == nil && (errors.Is(e.refusal, ErrSuspended) || errors.Is(e.refusal, ErrNotFound)) {
				m.router.Revoke(id, e.refusal)
			}
		})
	}
}
