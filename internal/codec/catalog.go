package codec

import (
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// CatalogSQL describes the types $1 and all that they are made of: each one's kind, delimiter, name and parts.
// A composite has a part for each field, and an array, domain, range or multirange has one.
const CatalogSQL = `
	WITH RECURSIVE found (oid, parts) AS (
		SELECT NULL::oid, $1::oid[]
		UNION
		SELECT t.oid, CASE
			WHEN t.typtype = 'c' THEN ARRAY(SELECT atttypid FROM pg_catalog.pg_attribute
				WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
			WHEN t.typtype = 'd' THEN ARRAY[t.typbasetype]
			WHEN t.typtype = 'r' THEN ARRAY(SELECT rngsubtype FROM pg_catalog.pg_range WHERE rngtypid = t.oid)
			WHEN t.typtype = 'm' THEN ARRAY(SELECT rngtypid FROM pg_catalog.pg_range WHERE rngmultitypid = t.oid)
			WHEN t.typcategory = 'A' AND t.typelem <> 0 THEN ARRAY[t.typelem] END
		FROM found JOIN pg_catalog.pg_type t ON t.oid = ANY (found.parts))
	SELECT found.oid, t.typtype, t.typdelim, pg_catalog.array_to_string(found.parts, ' '),
		(SELECT pg_catalog.string_agg(attname, E'\n' ORDER BY attnum) FROM pg_catalog.pg_attribute
			WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped)
	FROM found JOIN pg_catalog.pg_type t ON t.oid = found.oid`

// Unsettled returns those of the types that have to be read from the catalog, for CatalogSQL.
func (t *Types) Unsettled(oids []uint32) (unsettled []string) {
	for _, oid := range oids {
		if _, isPlain := t.Plain.TypeForOID(oid); !isPlain && !t.settled[oid] {
			unsettled = append(unsettled, strconv.FormatUint(uint64(oid), 10))
		}
	}
	return unsettled
}

// Learned counts the types that were read from the catalog and cannot change.
func (t *Types) Learned() int { return len(t.settled) }

// Learn takes in the rows of CatalogSQL.
func (t *Types) Learn(rows [][]string) {
	c := catalog{Types: t, rows: map[string][]string{}}
	for _, row := range rows {
		c.rows[row[0]] = row
	}
	for oid := range c.rows {
		c.build(oid)
	}
}

type catalog struct {
	*Types
	rows map[string][]string
}

// build registers a type after its parts, and reports whether it can never change.
func (c catalog) build(oidText string) (built *pgtype.Type, settled bool) {
	number, _ := strconv.ParseUint(oidText, 10, 32)
	oid := uint32(number)
	if plain, ok := c.Plain.TypeForOID(oid); ok {
		if _, ok := c.own.TypeForOID(oid); !ok {
			c.own.RegisterType(plain) // the user's, such as an extension's
		}
		return plain, true
	}
	row, ok := c.rows[oidText]
	if !ok {
		return &pgtype.Type{OID: oid, Codec: pgtype.TextCodec{}}, false
	}
	kind, delimiter, names := row[1], row[2], strings.Split(row[4], "\n")
	settled = kind != "c"
	var parts []*pgtype.Type
	for part := range strings.FieldsSeq(row[3]) {
		each, partSettled := c.build(part)
		parts = append(parts, each)
		settled = settled && partSettled
	}
	built = &pgtype.Type{Name: oidText, OID: oid, Codec: pgtype.TextCodec{}}
	switch {
	case len(parts) == 0:
	case kind == "c":
		fields := make([]pgtype.CompositeCodecField, len(parts))
		for i, part := range parts {
			fields[i] = pgtype.CompositeCodecField{Name: names[i], Type: part}
		}
		built.Codec = &pgtype.CompositeCodec{Fields: fields}
	case kind == "d":
		built.Codec = parts[0].Codec
	case kind == "r":
		built.Codec = &pgtype.RangeCodec{ElementType: parts[0]}
	case kind == "m":
		built.Codec = &pgtype.MultirangeCodec{ElementType: parts[0]}
	default:
		built.Codec = &pgtype.ArrayCodec{ElementType: parts[0], Delimiter: delimiter[0]}
	}
	c.own.RegisterType(built)
	if settled {
		c.settled[oid] = true
	}
	return built, settled
}

// HasParts reports whether a type that pgx does not know is other than text in binary, as an array or a composite is.
func (t *Types) HasParts(oid uint32) bool {
	if _, isPlain := t.Plain.TypeForOID(oid); isPlain {
		return false
	}
	own, ok := t.own.TypeForOID(oid)
	if ok {
		_, isText := own.Codec.(pgtype.TextCodec)
		return !isText
	}
	return false
}
