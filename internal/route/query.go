package route

import (
	"context"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// refused marks an error of the prelude's as safe to try again. Only the
// server's own answer proves that nothing behind the prelude ran.
func refused(err error) error {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	serverRefused := ok && pgErr.SeverityUnlocalized == "ERROR"
	if serverRefused || pgconn.SafeToRetry(err) {
		return retryable{err}
	}
	return err
}

// send runs the prelude and the queries as one implicit transaction, and
// returns with the results of the queries still to be read.
func (l *lease) send(ctx context.Context, queries ...*pgx.QueuedQuery) (pgx.BatchResults, error) {
	bound, err := l.bindAll(ctx, queries)
	if err != nil {
		return nil, err
	}
	args := make([]any, len(l.prelude.args))
	for i, arg := range l.prelude.args {
		args[i] = arg
	}
	prelude := []*pgx.QueuedQuery{{SQL: discardTemp}, {SQL: l.prelude.sql, Arguments: args}}
	if !l.conn.Server.Pooled() {
		for _, q := range prelude {
			// pgx prepares it once per connection, and then uses that for the same text.
			if _, err := l.conn.Prepare(ctx, q.SQL, q.SQL); err != nil {
				return nil, retryable{err}
			}
		}
	}
	if slices.ContainsFunc(bound, mayCommit) {
		// A commit would end the tenant's settings. In an explicit transaction the server refuses it.
		prelude = append(prelude, &pgx.QueuedQuery{SQL: "BEGIN"})
		bound = append(bound, &pgx.QueuedQuery{SQL: "COMMIT"})
	}
	batch := &pgx.Batch{QueuedQueries: append(prelude, bound...)}
	results := l.conn.SendBatch(ctx, batch)
	for range prelude {
		if _, err := results.Exec(); err != nil {
			_ = results.Close()
			return nil, refused(err)
		}
	}
	return results, nil
}

func mayCommit(q *pgx.QueuedQuery) bool {
	first, _ := sqltext.NewScanner(q.SQL).Next()
	return first.Is("CALL") || first.Is("DO")
}

// bindAll binds copies of queries, which keep their callbacks.
func (l *lease) bindAll(ctx context.Context, queries []*pgx.QueuedQuery) ([]*pgx.QueuedQuery, error) {
	bound := make([]*pgx.QueuedQuery, len(queries))
	for i, q := range queries {
		sql, args, err := l.bind(ctx, q.SQL, q.Arguments)
		if err != nil {
			return nil, err
		}
		bound[i] = &pgx.QueuedQuery{SQL: sql, Arguments: args, Fn: q.Fn}
	}
	return bound, nil
}

// Exec runs sql. As in pgx, sql without arguments may hold several commands.
func (r *Router) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	err = r.start(ctx, func(l *lease) error {
		if len(args) == 0 && strings.Contains(sql, ";") {
			tag, err = l.execScript(ctx, sql)
		} else {
			tag, err = l.exec(ctx, sql, args)
		}
		if err != nil {
			return err
		}
		return l.end(ctx, nil)
	})
	return tag, err
}

func (l *lease) exec(ctx context.Context, sql string, args []any) (pgconn.CommandTag, error) {
	results, err := l.send(ctx, &pgx.QueuedQuery{SQL: sql, Arguments: args})
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	tag, _ := results.Exec()
	return tag, results.Close()
}

func (l *lease) execScript(ctx context.Context, sql string) (pgconn.CommandTag, error) {
	if err := l.screen(sql); err != nil {
		return pgconn.CommandTag{}, err
	}
	prelude := sqltext.Script(l.prelude.statements()) + ";"
	tag, err := l.conn.Exec(ctx, prelude+sql)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		pgErr.Position = max(0, pgErr.Position-int32(utf8.RuneCountInString(prelude)))
		namesSchema := strings.Contains(pgErr.Message, l.target.Schema) || strings.Contains(pgErr.Message, fencedOut)
		noSchema := namesSchema && sqlstate.Is(err, sqlstate.InvalidSchemaName)
		if noSchema || sqlstate.Is(err, sqlstate.TenantInactive) {
			return tag, refused(err)
		}
	}
	return tag, err
}

// Query runs sql and returns its rows, which are never nil.
func (r *Router) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	var rows pgx.Rows
	err := r.start(ctx, func(l *lease) error {
		results, err := l.send(ctx, &pgx.QueuedQuery{SQL: sql, Arguments: args})
		if err != nil {
			return err
		}
		inner, err := results.Query()
		if err != nil {
			_ = results.Close()
			return err
		}
		rows = &leasedRows{Rows: inner, finish: func(err error) error {
			// The commit, and so a deferred constraint, comes after the last row.
			closeErr := results.Close()
			if err == nil {
				err = closeErr
			}
			return l.end(ctx, err)
		}}
		return nil
	})
	if err != nil {
		return failedRows(err)
	}
	return rows, nil
}

// QueryRow runs sql and returns its first row.
func (r *Router) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := r.Query(ctx, sql, args...)
	return firstRow{rows}
}

// SendBatch runs a batch as one transaction, in one round trip.
func (r *Router) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	var leased pgx.BatchResults
	err := r.start(ctx, func(l *lease) error {
		results, err := l.send(ctx, batch.QueuedQueries...)
		leased = &leasedBatch{BatchResults: results, finish: func(err error) error { return l.end(ctx, err) }}
		return err
	})
	if err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	return leased
}

// CopyFrom bulk-loads rows in a transaction of its own.
func (r *Router) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (n int64, err error) {
	err = pgx.BeginFunc(ctx, r, func(tx pgx.Tx) error {
		n, err = tx.CopyFrom(ctx, table, columns, source)
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}
