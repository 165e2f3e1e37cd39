// Package sqldriver holds what the library's database/sql drivers share.
package sqldriver

import (
	"context"
	"database/sql/driver"
	"errors"
)

// Conn is a driver connection that runs SQL without preparing it.
type Conn interface {
	driver.ExecerContext
	driver.QueryerContext
}

// Stmt holds only a statement's text. Each use may be another tenant's, on another connection.
type Stmt struct {
	Conn Conn
	SQL  string
}

// Close has nothing to release.
func (Stmt) Close() error { return nil }

// NumInput leaves the counting of arguments to the server.
func (Stmt) NumInput() int { return -1 }

// Exec is never called: database/sql prefers ExecContext.
func (Stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }

// Query is never called: database/sql prefers QueryContext.
func (Stmt) Query([]driver.Value) (driver.Rows, error) { return nil, errors.ErrUnsupported }

// ExecContext runs the statement.
func (s Stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.Conn.ExecContext(ctx, s.SQL, args)
}

// QueryContext runs the statement and returns its rows.
func (s Stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.Conn.QueryContext(ctx, s.SQL, args)
}
