package engine

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/sqldriver"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// connector makes the connections that goose sees.
type connector struct{}

func (connector) Connect(context.Context) (driver.Conn, error) { return &gooseConn{}, nil }
func (connector) Driver() driver.Driver                        { return stdlib.GetDefaultDriver() }

// gooseConn passes goose's calls to the run that they are for. It holds SQL back
// until the commit. Only a Go migration's own calls reach the server at once.
type gooseConn struct {
	// inTx is the run whose transaction is open. A Go migration may use that with any context.
	inTx *run
}

func (c *gooseConn) run(ctx context.Context) *run {
	if c.inTx != nil {
		return c.inTx
	}
	return runOf(ctx)
}

func (c *gooseConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	r := runOf(ctx)
	if err := r.gate.use(func() error { return r.beginFile(ctx) }); err != nil {
		return nil, err
	}
	c.inTx = r
	return gooseTx{conn: c, ctx: ctx}, nil
}

func (c *gooseConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	r := c.run(ctx)
	switch {
	case ctx.Value(recordKey{}) != nil:
		r.record = append(r.record, sqltext.Stmt(query))
		return driver.ResultNoRows, nil
	case r.loan != nil:
		return r.loan.ExecContext(ctx, query, args)
	}
	return driver.ResultNoRows, r.receive(ctx, query)
}

func (c *gooseConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.run(ctx).loan.QueryContext(ctx, query, args)
}

func (c *gooseConn) Prepare(query string) (driver.Stmt, error) {
	return sqldriver.Stmt{Conn: c, SQL: query}, nil
}

func (c *gooseConn) Begin() (driver.Tx, error)                { return nil, errors.ErrUnsupported }
func (c *gooseConn) CheckNamedValue(*driver.NamedValue) error { return nil }
func (c *gooseConn) Close() error                             { return nil }

type gooseTx struct {
	conn *gooseConn
	ctx  context.Context
}

func (t gooseTx) Commit() error {
	r := t.conn.inTx
	t.conn.inTx = nil
	if len(r.record) == 0 {
		return errors.New("tenantmig commits this transaction, together with the history row")
	}
	return r.gate.use(func() error { return r.commitFile(t.ctx) })
}

// Rollback sends nothing. Whatever has reached the server is rolled back when Apply resets the session.
func (t gooseTx) Rollback() error {
	t.conn.inTx = nil
	return nil
}
