package engine

import (
	"context"
	"database/sql"
	"errors"
	"sync"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/database"

	"github.com/tenantmig/tenantmig/internal/source"
)

// runKey finds the run in the context that goose passes to the driver and the store.
type runKey struct{}

func runOf(ctx context.Context) *run { return ctx.Value(runKey{}).(*run) }

// callGoose has an idle provider of the run's file apply it, or roll it back.
func (r *run) callGoose(ctx context.Context) error {
	idle := r.engine.idleProviders(r.File)
	provider, reused := idle.Get().(*goose.Provider)
	if !reused {
		var err error
		if provider, err = r.engine.newProvider(r.File); err != nil {
			return err
		}
	}
	up := !r.Down
	_, err := provider.ApplyVersion(context.WithValue(ctx, runKey{}, r), r.File.Version, up)
	idle.Put(provider)

	err = causeOf(err)
	if errors.Is(err, sql.ErrTxDone) && ctx.Err() != nil {
		return ctx.Err() // database/sql ends a transaction with its context
	}
	return err
}

// causeOf takes an error out of goose's report, less its complaint that there was no transaction left to roll back.
func causeOf(err error) error {
	partial, ok := errors.AsType[*goose.PartialError](err)
	if !ok {
		return err
	}
	if several, ok := partial.Err.(interface{ Errors() []error }); ok {
		all := several.Errors()
		if last := len(all) - 1; last > 0 && errors.Is(all[last], sql.ErrTxDone) {
			return errors.Join(all[:last]...)
		}
	}
	return partial.Err
}

func (e *Engine) idleProviders(file *source.File) *sync.Pool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.providers[file] == nil {
		e.providers[file] = &sync.Pool{}
	}
	return e.providers[file]
}

func (e *Engine) newProvider(file *source.File) (*goose.Provider, error) {
	options := []goose.ProviderOption{goose.WithStore(store{}), goose.WithDisableGlobalRegistry(true)}
	text := file.FS()
	if text == nil {
		migration := goose.NewGoMigration(file.Version, goFunc(file.Up), goFunc(file.Down))
		options = append(options, goose.WithGoMigrations(migration))
	}
	return goose.NewProvider(goose.DialectCustom, e.db, text, options...)
}

// goFunc returns a script as a Go migration. That is also how goose runs SQL
// that it must not parse again: see source.File.FS.
func goFunc(script source.Script) *goose.GoFunc {
	switch {
	case script.IsGo() && script.NoTransaction:
		// goose's own handle serves every tenant, so the function gets one that is revoked afterwards.
		return &goose.GoFunc{RunDB: func(ctx context.Context, _ *sql.DB) error {
			return script.Steps[0].RunDB(ctx, runOf(ctx).loan.db)
		}}
	case script.IsGo():
		return &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			returned := false
			defer func() {
				if !returned {
					_ = tx.Rollback() // after runtime.Goexit, goose would wait for the transaction for ever
				}
			}()
			err := script.Steps[0].RunTx(ctx, tx)
			returned = true
			return err
		}}
	case script.NoTransaction:
		return &goose.GoFunc{RunDB: func(ctx context.Context, db *sql.DB) error {
			return execAll(ctx, db, script.Statements)
		}}
	}
	return &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
		return execAll(ctx, tx, script.Statements)
	}}
}

func execAll(ctx context.Context, db database.DBTxConn, statements []string) error {
	for _, statement := range statements {
		if _, err := db.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}
