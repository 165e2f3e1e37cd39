package engine

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/sqldriver"
)

// SQL lends the session to f as a *sql.DB.
func (s *Session) SQL(f func(*sql.DB) error) error {
	lent := s.lend(false)
	db := sql.OpenDB(lent)
	db.SetMaxOpenConns(1)
	defer db.Close()
	defer lent.revoke()
	return f(db)
}

func (s *Session) lend(inTx bool) *loan {
	s.clean = false
	return &loan{conn: s.Driver, abort: s.Abort, inTx: inTx, gate: make(chan struct{}, 1)}
}

// loan is a database/sql driver whose one connection is the session. Once
// revoked it refuses everything, so code that kept the handle cannot reach the
// session's next tenant.
type loan struct {
	conn  *stdlib.Conn
	abort func()
	// inTx means that the engine has begun the transaction, and will end it.
	inTx bool
	// gate is held during each call, and guards the fields below.
	gate    chan struct{}
	revoked bool
	rows    *loanRows
}

var errRevoked = errors.New("the migration that was given this connection has ended")

func (l *loan) use(f func() error) error {
	l.gate <- struct{}{}
	defer func() { <-l.gate }()
	if l.revoked {
		return errRevoked
	}
	return f()
}

// revoke cuts the socket if a call is still running on it.
func (l *loan) revoke() {
	select {
	case l.gate <- struct{}{}:
	case <-time.After(time.Second):
		l.abort()
		l.gate <- struct{}{}
	}
	if l.rows != nil {
		_ = l.rows.Rows.Close()
	}
	l.revoked = true
	<-l.gate
}

func (l *loan) Connect(context.Context) (driver.Conn, error) { return l, nil }
func (l *loan) Driver() driver.Driver                        { return stdlib.GetDefaultDriver() }
func (l *loan) Close() error                                 { return nil }
func (l *loan) CheckNamedValue(*driver.NamedValue) error     { return nil }
func (l *loan) Begin() (driver.Tx, error)                    { return l.BeginTx(context.Background(), driver.TxOptions{}) }

func (l *loan) Prepare(query string) (driver.Stmt, error) {
	return sqldriver.Stmt{Conn: l, SQL: query}, nil
}

func (l *loan) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	tx := &loanTx{loan: l}
	if l.inTx {
		return tx, nil
	}
	return tx, l.use(func() (err error) { tx.real, err = l.conn.BeginTx(ctx, opts); return err })
}

func (l *loan) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	err = l.use(func() error { result, err = l.conn.ExecContext(ctx, query, args); return err })
	return result, err
}

func (l *loan) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	lent := &loanRows{loan: l}
	err := l.use(func() (err error) {
		if lent.Rows, err = l.conn.QueryContext(ctx, query, args); err == nil {
			lent.columns, l.rows = lent.Rows.Columns(), lent
		}
		return err
	})
	return lent, err
}

type loanTx struct {
	loan *loan
	real driver.Tx
}

func (t *loanTx) Commit() error {
	if t.real == nil {
		return errors.New("tenantmig commits this transaction, together with the history row")
	}
	return t.loan.use(t.real.Commit)
}

func (t *loanTx) Rollback() error {
	if t.real == nil {
		return nil
	}
	return t.loan.use(t.real.Rollback)
}

type loanRows struct {
	driver.Rows
	loan    *loan
	columns []string
}

func (r *loanRows) Columns() []string { return r.columns }
func (r *loanRows) Close() error      { return r.loan.use(r.Rows.Close) }

func (r *loanRows) Next(dest []driver.Value) error {
	return r.loan.use(func() error { return r.Rows.Next(dest) })
}
