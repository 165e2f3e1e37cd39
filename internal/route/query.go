package route

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/wire"
)

// Exec runs sql. As in pgx, sql without arguments may hold several commands.
func (h Handle) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	trace := queryTrace{sql: sql, args: args}
	err = h.start(ctx, func(l *lease) error {
		if tag, err = l.exec(trace.start(ctx, l), sql, args); err != nil {
			return err
		}
		trace.end(tag, nil)
		return l.end(ctx, nil)
	})
	trace.end(tag, err)
	return tag, err
}

func (l *lease) exec(ctx context.Context, sql string, args []any) (pgconn.CommandTag, error) {
	c, err := l.newCall(ctx, sql, args)
	if err == nil && c.kind == script && len(c.args) == 0 {
		return l.execScript(ctx, c)
	}
	if err == nil {
		err = l.send(ctx, c)
	}
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	result := l.rowsOf(c)
	result.Close()
	return result.tag, l.complete()
}

// execScript uses the simple protocol, which alone takes several commands in one text.
func (l *lease) execScript(ctx context.Context, c *call) (tag pgconn.CommandTag, err error) {
	if l.backend.wire.Busy() {
		return tag, wire.ErrBusy
	}
	implicit := !l.inTransaction()
	if implicit {
		if err := l.begin(ctx, "BEGIN"); err != nil {
			return tag, err
		}
	}
	l.noteUnprepared(c)
	results := l.conn.PgConn().Exec(ctx, c.sql)
	for results.NextResult() {
		tag, _ = results.ResultReader().Close()
	}
	if err = results.Close(); err == nil && implicit {
		err = l.conn.PgConn().Exec(ctx, "COMMIT").Close()
	}
	return tag, err
}

// Query runs sql and returns its rows, which are never nil.
func (h Handle) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	var result *rows
	trace := queryTrace{sql: sql, args: args}
	err := h.start(ctx, func(l *lease) (err error) {
		if result, err = l.query(trace.start(ctx, l), sql, args); err != nil {
			return err
		}
		result.finish = func(err error) error {
			// The commit, and so a deferred constraint, comes after the last row.
			err = cmp.Or(err, l.complete())
			trace.end(result.tag, err)
			return l.end(ctx, err)
		}
		return nil
	})
	if err != nil {
		trace.end(pgconn.CommandTag{}, err)
		return failedRows(err)
	}
	return result, nil
}

func (l *lease) query(ctx context.Context, sql string, args []any) (*rows, error) {
	c, err := l.newCall(ctx, sql, args)
	if err != nil {
		return nil, err
	}
	c.wantsRows = true
	if err := l.send(ctx, c); err != nil {
		return nil, err
	}
	result := l.rowsOf(c)
	if result.err != nil {
		return nil, l.complete()
	}
	return result, nil
}

// QueryRow runs sql and returns its first row.
func (h Handle) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := h.Query(ctx, sql, args...)
	return firstRow{rows}
}

// Ping makes a round trip to the database of the context's tenant or, if there is none, to the home database.
func (h Handle) Ping(ctx context.Context) error {
	if h.fixed == nil && h.router.directory.TenantID(ctx) == "" {
		h = h.router.Global("pg_catalog")
	}
	return h.start(ctx, func(l *lease) error {
		if err := l.conn.Ping(ctx); err != nil {
			return retryable{err}
		}
		return l.end(ctx, nil)
	})
}
