package route

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/sqldriver"
)

// OpenDB returns a *sql.DB that routes each call by its context. Its
// "connections" are only handles: a real one is leased per query or transaction.
func (r *Router) OpenDB() *sql.DB { return sql.OpenDB(connector{r}) }

type connector struct{ router *Router }

func (c connector) Connect(context.Context) (driver.Conn, error) {
	return &handle{router: c.router}, nil
}
func (connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

type handle struct {
	router *Router
	tx     pgx.Tx
	txCtx  context.Context
}

func (h *handle) querier() querier {
	if h.tx != nil {
		return h.tx
	}
	return h.router
}

func (h *handle) Prepare(query string) (driver.Stmt, error) {
	return sqldriver.Stmt{Conn: h, SQL: query}, nil
}

func (h *handle) CheckNamedValue(v *driver.NamedValue) error {
	if v.Name != "" {
		return errors.New("PostgreSQL has no named parameters; use $1, or pgx.NamedArgs")
	}
	return nil
}

func (h *handle) Close() error {
	if h.tx != nil {
		return h.Rollback()
	}
	return nil
}

func (h *handle) Begin() (driver.Tx, error) {
	return h.BeginTx(context.Background(), driver.TxOptions{})
}

func (h *handle) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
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

func (h *handle) Commit() error   { return h.finish(h.tx.Commit) }
func (h *handle) Rollback() error { return h.finish(h.tx.Rollback) }

func (h *handle) finish(end func(context.Context) error) error {
	ctx := h.txCtx
	h.tx, h.txCtx = nil, nil
	return end(ctx)
}

func values(args []driver.NamedValue) []any {
	plain := make([]any, len(args))
	for i, arg := range args {
		plain[i] = arg.Value
	}
	return plain
}

func (h *handle) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	tag, err := h.querier().Exec(ctx, query, values(args)...)
	return driver.RowsAffected(tag.RowsAffected()), err
}

func (h *handle) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := h.querier().Query(ctx, query, values(args)...)
	if err != nil {
		return nil, err
	}
	// The connection, and its buffers, go back to the pool as soon as the rows end.
	r := &sqlRows{rows: rows}
	for _, field := range rows.FieldDescriptions() {
		name := fmt.Sprint(field.DataTypeOID)
		if t, ok := rows.TypeMap().TypeForOID(field.DataTypeOID); ok {
			name = strings.ToUpper(t.Name)
		}
		r.names = append(r.names, field.Name)
		r.oids = append(r.oids, field.DataTypeOID)
		r.types = append(r.types, name)
	}
	// database/sql expects a query's error from the call, not from the first row.
	r.ahead = rows.Next()
	if rows.Err() != nil {
		return nil, rows.Err()
	}
	return r, nil
}

type sqlRows struct {
	rows         pgx.Rows
	names, types []string
	oids         []uint32
	// ahead is set while the current row has not been handed out.
	ahead bool
}

func (r *sqlRows) Columns() []string                       { return r.names }
func (r *sqlRows) ColumnTypeDatabaseTypeName(i int) string { return r.types[i] }

func (r *sqlRows) Close() error {
	r.rows.Close()
	return r.rows.Err()
}

func (r *sqlRows) Next(dest []driver.Value) error {
	if !r.ahead && !r.rows.Next() {
		if err := r.rows.Err(); err != nil {
			return err
		}
		return io.EOF
	}
	r.ahead = false
	for i, raw := range r.rows.RawValues() {
		var err error
		if dest[i], err = driverValue(r.rows.TypeMap(), r.oids[i], raw); err != nil {
			return fmt.Errorf("column %q: %w", r.names[i], err)
		}
	}
	return nil
}

// driverValue gives a column the Go type that pgx's own driver gives it.
func driverValue(types *pgtype.Map, oid uint32, raw []byte) (driver.Value, error) {
	if raw == nil {
		return nil, nil
	}
	switch oid {
	case pgtype.BoolOID, pgtype.ByteaOID,
		pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.Float4OID, pgtype.Float8OID,
		pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
		pgtype.JSONOID, pgtype.JSONBOID, pgtype.XMLOID:
		t, _ := types.TypeForOID(oid)
		return t.Codec.DecodeDatabaseSQLValue(types, oid, pgtype.TextFormatCode, raw)
	}
	return string(raw), nil
}
