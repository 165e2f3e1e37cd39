package route

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/sqldriver"
)

// OpenDB returns a *sql.DB that routes each call by its context. Its
// "connections" hold nothing: a real one is leased per query or transaction.
func (h Handle) OpenDB() *sql.DB { return sql.OpenDB(connector{h}) }

type connector struct{ router Handle }

func (c connector) Connect(context.Context) (driver.Conn, error) {
	return &sqlConn{router: c.router}, nil
}
func (connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

type sqlConn struct {
	router Handle
	tx     pgx.Tx
	txCtx  context.Context
}

func (h *sqlConn) querier() querier {
	if h.tx != nil {
		return h.tx
	}
	return h.router
}

func (h *sqlConn) Prepare(query string) (driver.Stmt, error) {
	return sqldriver.Stmt{Conn: h, SQL: query}, nil
}

// CheckNamedValue leaves arguments to pgx. As in its own driver, a name is ignored, and the order counts.
func (h *sqlConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (h *sqlConn) Ping(ctx context.Context) error {
	if h.tx != nil {
		_, err := h.tx.Exec(ctx, "")
		return err
	}
	return h.router.Ping(ctx)
}

func (h *sqlConn) Close() error {
	if h.tx != nil {
		return h.Rollback()
	}
	return nil
}

func (h *sqlConn) Begin() (driver.Tx, error) {
	return h.BeginTx(context.Background(), driver.TxOptions{})
}

func (h *sqlConn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	var options pgx.TxOptions
	switch level := sql.IsolationLevel(opts.Isolation); level {
	case sql.LevelDefault:
	case sql.LevelSnapshot:
		options.IsoLevel = pgx.RepeatableRead
	case sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable:
		options.IsoLevel = pgx.TxIsoLevel(level.String())
	default:
		return nil, fmt.Errorf("PostgreSQL has no isolation level %s", level)
	}
	if opts.ReadOnly {
		options.AccessMode = pgx.ReadOnly
	}
	tx, err := h.router.BeginTx(ctx, options)
	h.tx, h.txCtx = tx, ctx
	return h, err
}

func (h *sqlConn) Commit() error   { return h.finish(h.tx.Commit) }
func (h *sqlConn) Rollback() error { return h.finish(h.tx.Rollback) }

func (h *sqlConn) finish(end func(context.Context) error) error {
	ctx := h.txCtx
	h.tx, h.txCtx = nil, nil
	return end(ctx)
}

func appendValues(plain []any, args []driver.NamedValue) []any {
	for _, arg := range args {
		plain = append(plain, arg.Value)
	}
	return plain
}

func (h *sqlConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	tag, err := h.querier().Exec(ctx, query, appendValues(nil, args)...)
	return driver.RowsAffected(tag.RowsAffected()), err
}

func (h *sqlConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := h.querier().Query(ctx, query, appendValues([]any{sqlFormats}, args)...)
	if err != nil {
		return nil, err
	}
	return newSQLRows(rows)
}
