package route

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Begin starts a transaction.
func (r *Router) Begin(ctx context.Context) (pgx.Tx, error) { return r.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction with options.
func (r *Router) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	begin := options.BeginQuery
	if begin == "" {
		begin = "BEGIN"
		if options.IsoLevel != "" {
			begin += " ISOLATION LEVEL " + string(options.IsoLevel)
		}
		begin += " " + string(options.AccessMode) + " " + string(options.DeferrableMode)
	}
	var t pgx.Tx
	err := r.start(ctx, func(l *lease) error {
		options.BeginQuery = begin + ";" + sqltext.Script(l.prelude.statements())
		inner, err := l.conn.BeginTx(ctx, options)
		if err != nil {
			return retryable{err}
		}
		t = &tx{Tx: inner, lease: l, outermost: true}
		return nil
	})
	return t, err
}

// tx is a transaction, or a savepoint in one, that belongs to one tenant.
type tx struct {
	pgx.Tx
	lease     *lease
	outermost bool
}

// usable refuses a context of another tenant's: its caller has mixed them up.
func (t *tx) usable(ctx context.Context) error {
	l := t.lease
	if l.ended {
		return pgx.ErrTxClosed
	}
	if id := l.router.directory.TenantID(ctx); id != "" && id != l.target.ID {
		return fmt.Errorf("tenantmig: a transaction of tenant %q was used with the context of tenant %q",
			l.target.ID, id)
	}
	if !l.inTransaction() {
		return pgx.ErrTxClosed
	}
	return l.cause()
}

func (t *tx) bind(ctx context.Context, sql string, args []any) (string, []any, error) {
	if err := t.usable(ctx); err != nil {
		return "", nil, err
	}
	return t.lease.bind(ctx, sql, args)
}

func (t *tx) Begin(ctx context.Context) (pgx.Tx, error) {
	if err := t.usable(ctx); err != nil {
		return nil, err
	}
	inner, err := t.Tx.Begin(ctx)
	if err != nil {
		return nil, t.lease.explain(ctx, err)
	}
	return &tx{Tx: inner, lease: t.lease}, nil
}

func (t *tx) Commit(ctx context.Context) error {
	if err := t.lease.cause(); err != nil && t.outermost && !t.lease.ended {
		_ = t.Rollback(ctx)
		return err
	}
	return t.finish(ctx, t.Tx.Commit)
}

func (t *tx) Rollback(ctx context.Context) error { return t.finish(ctx, t.Tx.Rollback) }

func (t *tx) finish(ctx context.Context, end func(context.Context) error) error {
	switch {
	case t.lease.ended:
		return pgx.ErrTxClosed
	case t.outermost:
		return t.lease.end(ctx, end(ctx))
	}
	return end(ctx)
}

func (t *tx) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	sql, args, err = t.bind(ctx, sql, args)
	if err == nil {
		tag, err = t.Tx.Exec(ctx, sql, args...)
	}
	return tag, t.lease.explain(ctx, err)
}

func (t *tx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	explain := func(err error) error { return t.lease.explain(ctx, err) }
	sql, args, err := t.bind(ctx, sql, args)
	if err != nil {
		return failedRows(explain(err))
	}
	rows, err := t.Tx.Query(ctx, sql, args...)
	return &leasedRows{Rows: rows, finish: explain}, explain(err)
}

func (t *tx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := t.Query(ctx, sql, args...)
	return firstRow{rows}
}

func (t *tx) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	if err := t.usable(ctx); err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	bound, err := t.lease.bindAll(ctx, batch.QueuedQueries)
	if err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	return &leasedBatch{
		BatchResults: t.Tx.SendBatch(ctx, &pgx.Batch{QueuedQueries: bound}),
		finish:       func(err error) error { return t.lease.explain(ctx, err) },
	}
}

func (t *tx) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (int64, error) {
	if err := t.usable(ctx); err != nil {
		return 0, err
	}
	copyFrom := t.Tx.CopyFrom
	if t.lease.target.Admit != "" {
		copyFrom = t.copyThroughTemp
	}
	n, err := copyFrom(ctx, table, columns, source)
	return n, t.lease.explain(ctx, err)
}

// copyThroughTemp is for shared tables: COPY FROM does not work under row-level security.
func (t *tx) copyThroughTemp(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (int64, error) {
	list := sqltext.Path(columns...)
	create := "CREATE TEMP TABLE tenantmig_copy AS SELECT " + list + " FROM " + table.Sanitize() + " WITH NO DATA"
	if _, err := t.Tx.Exec(ctx, create); err != nil {
		return 0, err
	}
	if _, err := t.Tx.CopyFrom(ctx, pgx.Identifier{"pg_temp", "tenantmig_copy"}, columns, source); err != nil {
		return 0, err
	}
	insert := "INSERT INTO " + table.Sanitize() + " (" + list + ") OVERRIDING SYSTEM VALUE TABLE pg_temp.tenantmig_copy"
	tag, err := t.Tx.Exec(ctx, insert)
	if err == nil {
		_, err = t.Tx.Exec(ctx, "DROP TABLE pg_temp.tenantmig_copy")
	}
	return tag.RowsAffected(), err
}

func (t *tx) Prepare(context.Context, string, string) (*pgconn.StatementDescription, error) {
	return nil, errors.New("tenantmig: a prepared statement would outlive the transaction, " +
		"on a connection that other tenants use; pass the SQL to Exec or Query")
}
