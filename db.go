package tenantmig

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/route"
)

// DB runs queries in the schema of the context's tenant. Its methods are those
// of a pgx pool, so it fits the interface that sqlc generates. Each call looks
// at the tenant's standing anew, and fails with [ErrNoTenant] if there is none.
type DB struct {
	router route.Handle
	sql    *sql.DB
}

// DB returns the handle for tenants' queries.
func (m *Migrator) DB() DB { return m.db }

// GlobalDB returns the handle for the tables in Config.GlobalSchema. It needs no tenant, and ignores
// the context's. It shares the tenants' connections to the registry's database, as one more tenant would.
func (m *Migrator) GlobalDB() DB { return m.global }

func newDB(router route.Handle) DB { return DB{router, router.OpenDB()} }

// Ping makes a round trip to the database of the context's tenant or, without a tenant, to the registry's.
func (db DB) Ping(ctx context.Context) error { return db.router.Ping(ctx) }

// Exec runs sql. Without arguments, it may hold several commands.
func (db DB) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return db.router.Exec(ctx, sql, args...)
}

// Query runs sql and returns its rows, which hold a connection until they are closed.
func (db DB) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return db.router.Query(ctx, sql, args...)
}

// QueryRow runs sql and returns its first row.
func (db DB) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return db.router.QueryRow(ctx, sql, args...)
}

// Begin starts a transaction, which stays with the tenant of ctx. Its own Begin nests.
func (db DB) Begin(ctx context.Context) (pgx.Tx, error) { return db.router.Begin(ctx) }

// BeginTx is Begin with options.
func (db DB) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	return db.router.BeginTx(ctx, options)
}

// SendBatch runs a batch as one transaction. The results must be closed.
func (db DB) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return db.router.SendBatch(ctx, batch)
}

// CopyFrom bulk-loads rows with COPY.
func (db DB) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource,
) (int64, error) {
	return db.router.CopyFrom(ctx, table, columns, rows)
}

// SQL returns the same routing as a *sql.DB, for sqlx, GORM and ent. Use its
// methods that take a context. The Migrator closes it.
func (db DB) SQL() *sql.DB { return db.sql }
