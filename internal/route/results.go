package route

import (
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// leasedRows calls finish once, when the rows close, and reports its result.
type leasedRows struct {
	pgx.Rows
	finish func(error) error
	closed bool
	err    error
}

func failedRows(err error) (pgx.Rows, error) {
	rows, _ := pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	return rows, err
}

func (r *leasedRows) Close() {
	if !r.closed {
		r.closed = true
		r.Rows.Close()
		r.err = r.finish(r.Rows.Err())
	}
}

func (r *leasedRows) Err() error {
	if r.closed {
		return r.err
	}
	return r.Rows.Err()
}

func (r *leasedRows) Next() bool {
	if !r.closed && r.Rows.Next() {
		return true
	}
	r.Close()
	return false
}

func (r *leasedRows) Scan(dest ...any) error {
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.Close()
	}
	return err
}

func (r *leasedRows) Values() ([]any, error) {
	values, err := r.Rows.Values()
	if err != nil {
		r.Close()
	}
	return values, err
}

type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(dest ...any) error {
	defer r.rows.Close()
	for _, d := range dest {
		if _, ok := d.(*pgtype.DriverBytes); ok {
			return errors.New("cannot scan into *pgtype.DriverBytes from QueryRow")
		}
	}
	if !r.rows.Next() {
		if err := r.rows.Err(); err != nil {
			return err
		}
		return pgx.ErrNoRows
	}
	_ = r.rows.Scan(dest...)
	r.rows.Close()
	return r.rows.Err()
}

// leasedBatch calls finish once, when the results close.
type leasedBatch struct {
	pgx.BatchResults
	finish func(error) error
	closed bool
	err    error
}

func (b *leasedBatch) Close() error {
	if !b.closed {
		b.closed = true
		// A callback may panic.
		defer func() { b.BatchResults = pgx.FailedBatchResults(&pgx.Batch{}, errors.New("batch already closed")) }()
		defer func() { _ = b.finish(nil) }()
		b.err = b.finish(b.BatchResults.Close())
	}
	return b.err
}
