package engine

import (
	"context"
	"database/sql"
	"errors"

	"github.com/pressly/goose/v3/database"

	"github.com/tenantmig/tenantmig/internal/source"
)

// store is goose's record of what is applied. It answers from the history that
// was read under the lock, and writes the history's row together with the job's guard.
type store struct{}

var _ database.StoreExtender = store{}

// recordKey marks the context of the store's statements, which are not the file's.
type recordKey struct{}

var errTransactionEnded = errors.New("a Go migration must not commit or roll back the transaction that it is given")

func (s store) Insert(ctx context.Context, db database.DBTxConn, _ database.InsertRequest) error {
	return s.write(ctx, db)
}

func (s store) Delete(ctx context.Context, db database.DBTxConn, _ int64) error {
	return s.write(ctx, db)
}

func (store) write(ctx context.Context, db database.DBTxConn) error {
	err := execAll(context.WithValue(ctx, recordKey{}, struct{}{}), db, runOf(ctx).recordSQL())
	if errors.Is(err, sql.ErrTxDone) && ctx.Err() == nil {
		return errTransactionEnded
	}
	return err
}

func (store) GetMigration(
	ctx context.Context, _ database.DBTxConn, version int64,
) (*database.GetMigrationResult, error) {
	r := runOf(ctx)
	if !r.History.Set.Has(r.File.Track, version) {
		return nil, database.ErrVersionNotFound
	}
	return &database.GetMigrationResult{IsApplied: true}, nil
}

func (store) Tablename() string { return source.HistoryTable(source.Common) }

// TableExists is true, as the history has been read from it.
func (store) TableExists(context.Context, database.DBTxConn) (bool, error) { return true, nil }

// goose calls the rest only to choose the files itself, or for a table that is missing.

func (store) CreateVersionTable(context.Context, database.DBTxConn) error {
	return errors.ErrUnsupported
}

func (store) GetLatestVersion(context.Context, database.DBTxConn) (int64, error) {
	return 0, errors.ErrUnsupported
}

func (store) ListMigrations(context.Context, database.DBTxConn) ([]*database.ListMigrationsResult, error) {
	return nil, errors.ErrUnsupported
}
