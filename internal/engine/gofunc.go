package engine

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/tenantmig/tenantmig/internal/source"
)

// goGrace is how long a Go migration has to return once its context has ended.
const goGrace = 4 * time.Second

// callGo runs a Go step, if there is one, on the locked connection.
func (r *run) callGo(ctx context.Context, step source.Step) error {
	if !step.IsGo() {
		return nil
	}
	lent := r.lend(step.RunTx != nil)
	db := sql.OpenDB(lent)
	db.SetMaxOpenConns(1)
	done := make(chan error, 1)
	go func() {
		err := errors.New("the Go migration called runtime.Goexit")
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
			done <- err
		}()
		err = call(ctx, db, step)
	}()
	var err error
	select {
	case err = <-done:
	case <-ctx.Done():
		// Go cannot stop a function that ignores its context. It is left behind
		// with a handle that no longer works.
		select {
		case err = <-done:
		case <-time.After(goGrace):
			err = ctx.Err()
		}
	}
	lent.revoke()
	_ = db.Close()
	if status := r.PgConn().TxStatus(); err == nil && (status == 'I') == (step.RunTx != nil) {
		err = errors.New("the Go migration ended the transaction that it was given, or left one of its own open")
	}
	return err
}

func call(ctx context.Context, db *sql.DB, step source.Step) error {
	if step.RunDB != nil {
		return step.RunDB(ctx, db)
	}
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := step.RunTx(ctx, tx); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if errors.Is(tx.Rollback(), sql.ErrTxDone) {
		return errors.New("a Go migration must not commit or roll back the transaction that it is given")
	}
	return nil
}
