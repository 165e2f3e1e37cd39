// Package codec encodes arguments and scans columns as pgx does, and goes further where pgx would fail:
// it knows a tenant's own types, and can give any column as the text that PostgreSQL would have sent.
package codec

import (
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig/internal/wire"
)

const (
	text   = pgtype.TextFormatCode
	binary = pgtype.BinaryFormatCode
)

// Types belongs to one connection.
type Types struct {
	// Plain is the connection's own map, which is always tried first.
	Plain *pgtype.Map
	// own has the types that were read from the catalog. They travel as text, as they do in plain pgx.
	own *pgtype.Map
	// settled holds the OIDs in own whose structure cannot change, as a composite's can.
	settled map[uint32]bool
	setting func(name string) string
}

// New returns the types of a connection.
func New(conn *pgx.Conn) *Types {
	return &Types{
		Plain: conn.TypeMap(), own: pgtype.NewMap(), settled: map[uint32]bool{},
		setting: conn.PgConn().ParameterStatus,
	}
}

// Encode binds arguments to parameters of the given types.
func (t *Types) Encode(oids []uint32, args []any) (b wire.Binding, err error) {
	if len(oids) != len(args) {
		return b, fmt.Errorf("expected %d arguments, got %d", len(oids), len(args))
	}
	if len(args) == 0 {
		return b, nil
	}
	b.Values, b.Formats = make([][]byte, len(args)), make([]int16, len(args))
	buffer := make([]byte, 0, 16*len(args))
	for i, arg := range args {
		b.Values[i], b.Formats[i], err = t.encode(oids[i], arg, buffer)
		if err != nil {
			return b, fmt.Errorf("failed to encode args[%d]: %w", i, err)
		}
		if b.Values[i] != nil {
			buffer = b.Values[i][len(b.Values[i]):]
		}
	}
	return b, nil
}

func (t *Types) encode(oid uint32, arg any, buffer []byte) (value []byte, format int16, err error) {
	switch arg.(type) {
	case string, *string:
		format = text
	default:
		format = t.Plain.FormatCodeForOID(oid)
	}
	value, err = t.Plain.Encode(oid, format, arg, buffer)
	if err == nil {
		return value, format, nil
	}
	if format == text {
		if value, binaryErr := t.Plain.Encode(oid, binary, arg, buffer); binaryErr == nil {
			return value, binary, nil
		}
	}
	if value, textErr := t.EncodeText(oid, arg, buffer); textErr == nil {
		return value, text, nil
	}
	return nil, format, err
}

// EncodeText appends a value's text to buffer. It returns nil for NULL.
func (t *Types) EncodeText(oid uint32, arg any, buffer []byte) ([]byte, error) {
	value, err := t.Plain.Encode(oid, text, arg, buffer)
	if err == nil {
		return value, nil
	}
	switch n := arg.(type) {
	case int:
		return strconv.AppendInt(buffer, int64(n), 10), nil
	case int32:
		return strconv.AppendInt(buffer, int64(n), 10), nil
	case int64:
		return strconv.AppendInt(buffer, n, 10), nil
	}
	if _, isPlain := t.Plain.TypeForOID(oid); isPlain {
		return nil, err
	}
	return t.own.Encode(oid, text, arg, buffer)
}

// Rescan tries a column that pgx could not scan into dest, and reports whether that worked.
func (t *Types) Rescan(field pgconn.FieldDescription, value []byte, dest any) bool {
	oid := field.DataTypeOID
	if _, isPlain := t.Plain.TypeForOID(oid); !isPlain {
		return field.Format == text && t.own.Scan(oid, text, value, dest) == nil
	}
	if field.Format == text {
		return false
	}
	if value != nil {
		rendered, err := t.render(oid, value)
		if err != nil {
			return false
		}
		value = append([]byte{}, rendered...)
	}
	return t.Plain.Scan(oid, text, value, dest) == nil
}

// Value decodes a column as pgx.Rows.Values does.
func (t *Types) Value(field pgconn.FieldDescription, value []byte) (any, error) {
	known, isPlain := t.Plain.TypeForOID(field.DataTypeOID)
	switch {
	case value == nil:
		return nil, nil
	case !isPlain && field.Format == text:
		return string(value), nil
	case !isPlain:
		return append([]byte{}, value...), nil
	}
	decoded, err := known.Codec.DecodeValue(t.Plain, field.DataTypeOID, field.Format, value)
	if err != nil && t.Rescan(field, value, &decoded) {
		return decoded, nil
	}
	return decoded, err
}
