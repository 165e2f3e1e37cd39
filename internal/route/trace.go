package route

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// queryTrace shows the user's tracer one query, once, however many tries and statements it takes.
type queryTrace struct {
	sql  string
	args []any

	// tracer is set from the start to the end.
	tracer pgx.QueryTracer
	ctx    context.Context
	conn   *pgx.Conn
}

func (t *queryTrace) start(ctx context.Context, l *lease) context.Context {
	if l.backend.tracer == nil {
		return ctx
	}
	t.conn = l.conn.Conn
	if t.tracer == nil {
		t.tracer = l.backend.tracer
		t.ctx = t.tracer.TraceQueryStart(ctx, t.conn, pgx.TraceQueryStartData{SQL: t.sql, Args: t.args})
	}
	return t.ctx
}

func (t *queryTrace) end(tag pgconn.CommandTag, err error) {
	if tracer := t.tracer; tracer != nil {
		t.tracer = nil
		tracer.TraceQueryEnd(t.ctx, t.conn, pgx.TraceQueryEndData{CommandTag: tag, Err: err})
	}
}

// batchTrace is queryTrace for a batch.
type batchTrace struct {
	tracer pgx.BatchTracer
	ctx    context.Context
	conn   *pgx.Conn
}

func (t *batchTrace) start(ctx context.Context, l *lease, batch *pgx.Batch) context.Context {
	tracer, ok := l.backend.tracer.(pgx.BatchTracer)
	if !ok {
		return ctx
	}
	t.conn = l.conn.Conn
	if t.tracer == nil {
		t.tracer = tracer
		t.ctx = tracer.TraceBatchStart(ctx, t.conn, pgx.TraceBatchStartData{Batch: batch})
	}
	return t.ctx
}

func (t *batchTrace) query(data pgx.TraceBatchQueryData) {
	if t.tracer != nil {
		t.tracer.TraceBatchQuery(t.ctx, t.conn, data)
	}
}

func (t *batchTrace) end(err error) {
	if tracer := t.tracer; tracer != nil {
		t.tracer = nil
		tracer.TraceBatchEnd(t.ctx, t.conn, pgx.TraceBatchEndData{Err: err})
	}
}
