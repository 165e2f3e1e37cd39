package route

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig/internal/codec"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// rows is the result of one call.
type rows struct {
	lease  *lease
	wire   *wire.Conn
	types  *codec.Types
	fields []pgconn.FieldDescription
	// finish, if set, is called once, when the rows close. It returns their error.
	finish func(error) error

	values [][]byte
	plans  []scanPlan
	tag    pgconn.CommandTag
	err    error
	// drained is set once the server has sent the last row.
	drained, closed bool
}

type scanPlan struct {
	pgtype.ScanPlan
	into reflect.Type
}

func (l *lease) rowsOf(c *call) *rows {
	b := l.backend
	r := &rows{lease: l, wire: b.wire, types: b.types, fields: c.fields}
	if c.statement != nil {
		r.types = c.statement.types
	}
	r.err = b.wire.SkipTo(c.step - 1)
	r.drained = r.err != nil
	return r
}

func failedRows(err error) (pgx.Rows, error) {
	rows, _ := pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	return rows, err
}

func (r *rows) Conn() *pgx.Conn                              { return r.lease.conn.Conn }
func (r *rows) TypeMap() *pgtype.Map                         { return r.types.Plain }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) RawValues() [][]byte                          { return r.values }
func (r *rows) Err() error                                   { return r.err }

func (r *rows) Next() bool {
	if !r.closed && r.read() {
		return true
	}
	r.Close()
	return false
}

func (r *rows) read() (more bool) {
	if r.lease.ended && !r.drained {
		r.drained, r.err = true, cmp.Or(r.err, pgx.ErrTxClosed)
	}
	if r.drained {
		return false
	}
	if r.values, r.tag, more = r.wire.Row(); !more {
		r.drained, r.err = true, cmp.Or(r.err, r.wire.Err())
	}
	return more
}

func (r *rows) Close() {
	if r.closed {
		return
	}
	r.closed = true
	for r.read() {
	}
	if r.finish != nil {
		r.err = r.finish(r.err)
	}
}

func (r *rows) fail(err error) error {
	r.err = cmp.Or(r.err, err)
	r.Close()
	return err
}

func (r *rows) Scan(dest ...any) error {
	if len(r.values) != len(r.fields) || r.closed {
		return r.fail(errors.New("there is no row to scan; call Next first"))
	}
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			if err := scanner.ScanRow(r); err != nil {
				return r.fail(err)
			}
			return nil
		}
	}
	if len(dest) != len(r.fields) {
		return r.fail(fmt.Errorf("number of field descriptions must equal number of destinations, got %d and %d",
			len(r.fields), len(dest)))
	}
	if r.plans == nil {
		r.plans = make([]scanPlan, len(dest))
	}
	for i, each := range dest {
		if each == nil {
			continue
		}
		field, plan := &r.fields[i], &r.plans[i]
		if into := reflect.TypeOf(each); plan.into != into {
			*plan = scanPlan{r.types.Plain.PlanScan(field.DataTypeOID, field.Format, each), into}
		}
		if err := plan.Scan(r.values[i], each); err != nil && !r.types.Rescan(*field, r.values[i], each) {
			return r.fail(pgx.ScanArgError{ColumnIndex: i, FieldName: field.Name, Err: err})
		}
	}
	return nil
}

func (r *rows) Values() ([]any, error) {
	if len(r.values) != len(r.fields) || r.closed {
		return nil, errors.New("rows is closed")
	}
	values := make([]any, len(r.fields))
	for i, field := range r.fields {
		var err error
		if values[i], err = r.types.Value(field, r.values[i]); err != nil {
			return nil, r.fail(err)
		}
	}
	return values, nil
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
