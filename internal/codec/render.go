package codec

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"
)

// render turns a value that arrived in binary into the text that the server would have sent.
func (t *Types) render(oid uint32, value []byte) (string, error) {
	known, ok := t.Plain.TypeForOID(oid)
	if !ok {
		// Only a field of a ROW gets here. An enum's binary form is its text, and a number's is not printable.
		isControl := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
		if !utf8.Valid(value) || strings.ContainsFunc(string(value), isControl) {
			return "", fmt.Errorf("type %d has no known text", oid)
		}
		return string(value), nil
	}
	switch codec := known.Codec.(type) {
	case *pgtype.ArrayCodec:
		return t.renderArray(codec.ElementType.OID, value)
	case *pgtype.RangeCodec:
		return t.renderRange(codec.ElementType.OID, oid, value)
	case *pgtype.MultirangeCodec:
		return t.renderMultirange(codec.ElementType.OID, value)
	case pgtype.RecordCodec, *pgtype.CompositeCodec:
		return t.renderRecord(value)
	case pgtype.TextCodec, *pgtype.EnumCodec, *pgtype.JSONCodec, *pgtype.XMLCodec, pgtype.QCharCodec:
		return string(value), nil
	case *pgtype.JSONBCodec:
		return string(value[1:]), nil // after its version
	case pgtype.ByteaCodec:
		return `\x` + hex.EncodeToString(value), nil
	}
	if rendered, ok := t.renderTime(oid, value); ok {
		return rendered, nil
	}
	decoded, err := known.Codec.DecodeValue(t.Plain, oid, binary, value)
	if err != nil {
		return "", err
	}
	switch number := decoded.(type) {
	case float32:
		return renderFloat(float64(number), 32), nil
	case float64:
		return renderFloat(number, 64), nil
	}
	encoded, err := t.Plain.Encode(oid, text, decoded, nil)
	if oid == pgtype.InetOID {
		return trimFullMask(string(encoded)), err
	}
	return string(encoded), err
}

func trimFullMask(address string) string {
	if strings.Contains(address, ":") {
		return strings.TrimSuffix(address, "/128")
	}
	return strings.TrimSuffix(address, "/32")
}

// renderFloat gives the shortest exact digits, with an exponent where PostgreSQL uses one.
func renderFloat(number float64, bits int) string {
	switch {
	case math.IsInf(number, 1):
		return "Infinity"
	case math.IsInf(number, -1):
		return "-Infinity"
	}
	scientific := strconv.FormatFloat(number, 'e', -1, bits)
	_, digits, _ := strings.Cut(scientific, "e")
	exponent, _ := strconv.Atoi(digits)
	limit := 15
	if bits == 32 {
		limit = 6
	}
	if exponent < -4 || exponent >= limit {
		return scientific
	}
	return strconv.FormatFloat(number, 'f', -1, bits)
}

const spaces = " \t\n\r\v\f"

// cursor reads a binary value's 32-bit numbers, and the parts that follow their lengths.
type cursor []byte

func (c *cursor) number() int {
	n := int32(bigEndian.Uint32(*c))
	*c = (*c)[4:]
	return int(n)
}

// part returns nil for NULL.
func (c *cursor) part() (part []byte) {
	if length := c.number(); length >= 0 {
		part, *c = (*c)[:length:length], (*c)[length:]
	}
	return part
}

func (t *Types) renderArray(element uint32, value cursor) (string, error) {
	dimensions := make([]struct{ length, lower int }, value.number())
	if len(dimensions) == 0 {
		return "{}", nil
	}
	value = value[8:] // its flags, and the elements' type
	for i := range dimensions {
		dimensions[i].length = value.number()
		dimensions[i].lower = value.number()
	}
	delimiter := ","
	if element == pgtype.BoxOID {
		delimiter = ";"
	}
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	var items []string
	for len(value) > 0 {
		part := value.part()
		if part == nil {
			items = append(items, "NULL")
			continue
		}
		item, err := t.render(element, part)
		if err != nil {
			return "", err
		}
		if item == "" || strings.EqualFold(item, "NULL") || strings.ContainsAny(item, `{}"\`+delimiter+spaces) {
			item = `"` + escape.Replace(item) + `"`
		}
		items = append(items, item)
	}
	bounds, shifted := "", false
	for _, d := range slices.Backward(dimensions) {
		var groups []string
		for group := range slices.Chunk(items, d.length) {
			groups = append(groups, "{"+strings.Join(group, delimiter)+"}")
		}
		items = groups
		bounds = fmt.Sprintf("[%d:%d]", d.lower, d.lower+d.length-1) + bounds
		shifted = shifted || d.lower != 1
	}
	if shifted {
		return bounds + "=" + items[0], nil
	}
	return items[0], nil
}

// renderField writes a range's bound or a record's field, and quotes it if it has one of the special characters.
func (t *Types) renderField(oid uint32, value []byte, special string) (string, error) {
	if value == nil {
		return "", nil
	}
	field, err := t.render(oid, value)
	if field == "" || strings.ContainsAny(field, `(),"\`+special+spaces) {
		field = `"` + strings.NewReplacer(`\`, `\\`, `"`, `""`).Replace(field) + `"`
	}
	return field, err
}

func (t *Types) renderRange(element, oid uint32, value []byte) (string, error) {
	var r pgtype.Range[pgtype.UndecodedBytes]
	if err := t.Plain.Scan(oid, binary, value, &r); err != nil || r.LowerType == pgtype.Empty {
		return "empty", err
	}
	lower, lowerErr := t.renderField(element, r.Lower, "[]")
	upper, upperErr := t.renderField(element, r.Upper, "[]")
	opening, closing := "(", ")"
	if r.LowerType == pgtype.Inclusive {
		opening = "["
	}
	if r.UpperType == pgtype.Inclusive {
		closing = "]"
	}
	return opening + lower + "," + upper + closing, errors.Join(lowerErr, upperErr)
}

func (t *Types) renderMultirange(element uint32, value cursor) (string, error) {
	var ranges []string
	for range value.number() {
		each, err := t.render(element, value.part())
		if err != nil {
			return "", err
		}
		ranges = append(ranges, each)
	}
	return "{" + strings.Join(ranges, ",") + "}", nil
}

func (t *Types) renderRecord(value []byte) (string, error) {
	var fields []string
	record := pgtype.NewCompositeBinaryScanner(t.Plain, value)
	for record.Next() {
		field, err := t.renderField(record.OID(), record.Bytes(), "")
		if err != nil {
			return "", err
		}
		fields = append(fields, field)
	}
	return "(" + strings.Join(fields, ",") + ")", record.Err()
}
