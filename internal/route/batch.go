package route

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// SendBatch runs a batch as one transaction.
func (h Handle) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	results := &batchResults{queries: batch.QueuedQueries}
	err := h.start(ctx, func(l *lease) error {
		if beginsTransaction(batch) {
			return results.sendInNewTransaction(ctx, l, batch)
		}
		results.finish = func(err error) error { return l.end(ctx, err) }
		return results.send(ctx, l, batch)
	})
	if err != nil {
		results.trace.end(err)
		return pgx.FailedBatchResults(batch, err)
	}
	return results
}

// beginsTransaction reports whether Batch.BeginTx was called, which pgx tells in no more direct way.
func beginsTransaction(batch *pgx.Batch) bool { return pgx.FailedBatchResults(batch, nil).Tx() != nil }

type batchResults struct {
	lease   *lease
	ctx     context.Context
	queries []*pgx.QueuedQuery
	calls   []*call
	trace   batchTrace
	// finish is called once, when the results close. It returns their error.
	finish func(error) error
	// tx is the transaction that the batch began and leaves open, if it did.
	tx pgx.Tx

	// stepwise is set if each call is sent only when its turn comes, and commits if the batch must then commit.
	stepwise, commits bool
	// unsent is set if one of them could not be sent.
	unsent  bool
	next    int
	current *rows
	err     error
	closed  bool
}

func (b *batchResults) sendInNewTransaction(ctx context.Context, l *lease, batch *pgx.Batch) error {
	if err := l.begin(ctx, commandsOf(b.queries[0].SQL)...); err != nil {
		return err
	}
	b.tx = &tx{lease: l}
	b.finish = func(err error) error { return l.explain(ctx, err) }
	// An empty statement takes the place of BEGIN among the results.
	b.queries = slices.Concat([]*pgx.QueuedQuery{{Fn: b.queries[0].Fn}}, b.queries[1:])
	return b.send(ctx, l, batch)
}

func (b *batchResults) send(ctx context.Context, l *lease, batch *pgx.Batch) (err error) {
	b.lease, b.ctx, b.calls = l, b.trace.start(ctx, l, batch), make([]*call, len(b.queries))
	for i, query := range b.queries {
		c, err := l.newCall(b.ctx, query.SQL, query.Arguments)
		if err != nil {
			return err
		}
		c.wantsRows = true
		b.calls[i] = c
		// What follows such a statement can be described only once it has run.
		b.stepwise = b.stepwise || c.kind != dml && c.sql != ""
	}
	b.commits = b.stepwise && !l.inTransaction()
	switch {
	case b.commits:
		err = l.begin(b.ctx, "BEGIN")
	case !b.stepwise && len(b.calls) > 0:
		err = l.send(b.ctx, b.calls...)
	}
	l.inBatch = err == nil
	return err
}

func (b *batchResults) Query() (pgx.Rows, error) {
	b.closeCurrent()
	switch {
	case b.err != nil:
		return failedRows(b.err)
	case b.closed:
		return failedRows(errors.New("batch already closed"))
	case b.lease.ended:
		b.err = pgx.ErrTxClosed
		return failedRows(b.err)
	case b.next == len(b.calls):
		return failedRows(errors.New("no more results in batch"))
	}
	c, start := b.calls[b.next], time.Now()
	b.next++
	traced := func(tag pgconn.CommandTag, err error) error {
		b.err = cmp.Or(b.err, err)
		b.trace.query(pgx.TraceBatchQueryData{
			SQL: c.sql, Args: c.args, CommandTag: tag, Err: err, ReadStartTime: start,
		})
		return err
	}
	if b.stepwise {
		if err := b.lease.send(b.ctx, c); err != nil {
			b.unsent = true
			return failedRows(traced(pgconn.CommandTag{}, err))
		}
	}
	result := b.lease.rowsOf(c)
	result.finish = func(err error) error {
		if b.stepwise {
			err = cmp.Or(err, b.lease.complete())
		}
		return traced(result.tag, err)
	}
	b.current = result
	return result, result.err
}

func (b *batchResults) closeCurrent() {
	if b.current != nil {
		b.current.Close()
	}
}

func (b *batchResults) QueryRow() pgx.Row {
	rows, _ := b.Query()
	return firstRow{rows}
}

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	rows, _ := b.Query()
	rows.Close()
	return rows.CommandTag(), rows.Err()
}

func (b *batchResults) Tx() pgx.Tx { return b.tx }

func (b *batchResults) Close() (err error) {
	if b.closed {
		return b.err
	}
	// A callback may panic.
	defer func() {
		b.closed, b.lease.inBatch = true, false
		b.trace.end(b.err)
		b.err = b.finish(b.err)
		err = b.err
	}()
	b.closeCurrent()
	for b.err == nil && b.next < len(b.calls) {
		if callback := b.queries[b.next].Fn; callback != nil {
			err := callback(b)
			b.err = cmp.Or(err, b.err)
		} else {
			_, _ = b.Exec()
		}
	}
	b.closeCurrent()
	switch {
	case b.stepwise:
		b.runRest()
	case len(b.calls) > 0:
		b.err = cmp.Or(b.err, b.lease.complete())
	}
	return nil
}

// runRest ends a stepwise batch as any other ends: a callback's error stops no statement, and no commit.
func (b *batchResults) runRest() {
	l := b.lease
	if b.unsent || l.ended {
		return
	}
	var err error
	for ; b.next < len(b.calls) && err == nil; b.next++ {
		if err = l.send(b.ctx, b.calls[b.next]); err == nil {
			err = l.complete()
		}
	}
	if err == nil && b.commits {
		err = l.conn.PgConn().Exec(b.ctx, "COMMIT").Close()
	}
	b.err = cmp.Or(b.err, err)
}
