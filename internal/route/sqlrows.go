package route

import (
	"database/sql/driver"
	"fmt"
	"io"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// This file gives database/sql what pgx's own driver gives it. A test compares the two.

// sqlFormats lists the types that become Go values. Every other arrives as text.
var sqlFormats = pgx.QueryResultFormatsByOID{
	pgtype.BoolOID: 1, pgtype.ByteaOID: 1,
	pgtype.Int2OID: 1, pgtype.Int4OID: 1, pgtype.Int8OID: 1, pgtype.Float4OID: 1, pgtype.Float8OID: 1,
	pgtype.OIDOID: 1, pgtype.XIDOID: 1, pgtype.CIDOID: 1,
	pgtype.DateOID: 1, pgtype.TimestampOID: 1, pgtype.TimestamptzOID: 1,
}

type sqlRows struct {
	rows    pgx.Rows
	fields  []pgconn.FieldDescription
	columns []sqlColumn
	// ahead is set while the current row has not been handed out.
	ahead bool
}

type sqlColumn struct {
	typeName string
	decode   func([]byte) (driver.Value, error)
}

func newSQLRows(rows pgx.Rows) (driver.Rows, error) {
	r := &sqlRows{rows: rows, fields: rows.FieldDescriptions()}
	// The connection, and its types, go back to the pool as soon as the rows end.
	r.columns = make([]sqlColumn, len(r.fields))
	for i, field := range r.fields {
		r.columns[i].decode = decoderOf(rows.TypeMap(), field)
		if t, ok := rows.TypeMap().TypeForOID(field.DataTypeOID); ok {
			r.columns[i].typeName = t.Name
		}
	}
	// database/sql expects a query's error from the call, not from the first row.
	r.ahead = rows.Next()
	if err := rows.Err(); err != nil {
		return nil, err
	}
	return r, nil
}

func decoderOf(types *pgtype.Map, field pgconn.FieldDescription) func([]byte) (driver.Value, error) {
	switch field.DataTypeOID {
	case pgtype.BoolOID:
		return decoder(types, field, asItIs[bool])
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return decoder(types, field, asItIs[int64])
	case pgtype.Float4OID:
		return decoder(types, field, func(v float32) (driver.Value, error) { return float64(v), nil })
	case pgtype.Float8OID:
		return decoder(types, field, asItIs[float64])
	case pgtype.ByteaOID, pgtype.JSONOID, pgtype.JSONBOID, pgtype.XMLOID:
		return decoder(types, field, asItIs[[]byte])
	case pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID:
		return decoder(types, field, pgtype.Uint32.Value)
	case pgtype.DateOID:
		return decoder(types, field, pgtype.Date.Value)
	case pgtype.TimestampOID:
		return decoder(types, field, pgtype.Timestamp.Value)
	case pgtype.TimestamptzOID:
		return decoder(types, field, pgtype.Timestamptz.Value)
	}
	return decoder(types, field, asItIs[string])
}

func asItIs[T any](v T) (driver.Value, error) { return v, nil }

func decoder[T any](
	types *pgtype.Map, field pgconn.FieldDescription, convert func(T) (driver.Value, error),
) func([]byte) (driver.Value, error) {
	var scanned T
	plan := types.PlanScan(field.DataTypeOID, field.Format, &scanned)
	return func(raw []byte) (driver.Value, error) {
		if err := plan.Scan(raw, &scanned); err != nil {
			return nil, err
		}
		return convert(scanned)
	}
}

func (r *sqlRows) Close() error {
	r.rows.Close()
	return r.rows.Err()
}

func (r *sqlRows) Next(dest []driver.Value) error {
	if !r.ahead && !r.rows.Next() {
		if err := r.rows.Err(); err != nil {
			return err
		}
		return io.EOF
	}
	r.ahead = false
	for i, raw := range r.rows.RawValues() {
		if dest[i] = nil; raw == nil {
			continue
		}
		var err error
		if dest[i], err = r.columns[i].decode(raw); err != nil {
			return fmt.Errorf("column %q: %w", r.fields[i].Name, err)
		}
	}
	return nil
}

func (r *sqlRows) Columns() []string {
	names := make([]string, len(r.fields))
	for i, field := range r.fields {
		names[i] = field.Name
	}
	return names
}

func (r *sqlRows) ColumnTypeDatabaseTypeName(i int) string {
	if name := r.columns[i].typeName; name != "" {
		return strings.ToUpper(name)
	}
	return strconv.FormatUint(uint64(r.fields[i].DataTypeOID), 10)
}

var scanTypes = map[uint32]reflect.Type{
	pgtype.BoolOID:        reflect.TypeFor[bool](),
	pgtype.ByteaOID:       reflect.TypeFor[[]byte](),
	pgtype.Int2OID:        reflect.TypeFor[int16](),
	pgtype.Int4OID:        reflect.TypeFor[int32](),
	pgtype.Int8OID:        reflect.TypeFor[int64](),
	pgtype.Float4OID:      reflect.TypeFor[float32](),
	pgtype.Float8OID:      reflect.TypeFor[float64](),
	pgtype.NumericOID:     reflect.TypeFor[float64](),
	pgtype.DateOID:        reflect.TypeFor[time.Time](),
	pgtype.TimestampOID:   reflect.TypeFor[time.Time](),
	pgtype.TimestamptzOID: reflect.TypeFor[time.Time](),
}

func (r *sqlRows) ColumnTypeScanType(i int) reflect.Type {
	if t, ok := scanTypes[r.fields[i].DataTypeOID]; ok {
		return t
	}
	return reflect.TypeFor[string]()
}

// A type modifier is negative if none was declared. Those of strings and numerics count a header too.
const modifierHeader = 4

func (r *sqlRows) ColumnTypeLength(i int) (length int64, ok bool) {
	length = int64(r.fields[i].TypeModifier)
	switch r.fields[i].DataTypeOID {
	case pgtype.VarcharOID, pgtype.BPCharOID:
		length -= modifierHeader
	case pgtype.TextOID, pgtype.ByteaOID, pgtype.VarbitOID:
	default:
		return 0, false
	}
	if length < 0 {
		length = math.MaxInt64
	}
	return length, true
}

func (r *sqlRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	const low, microseconds = 0xffff, 6
	modifier := int64(r.fields[i].TypeModifier)
	switch r.fields[i].DataTypeOID {
	case pgtype.NumericOID:
		if modifier >= 0 {
			modifier -= modifierHeader
			return modifier >> 16 & low, modifier & low, true
		}
	case pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.IntervalOID:
		if modifier&low == low {
			return 0, microseconds, true
		}
		return 0, modifier & low, true
	}
	return 0, 0, false
}
