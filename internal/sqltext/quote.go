package sqltext

import (
	"strings"

	"github.com/jackc/pgx/v5"
)

// Ident quotes a name, or the parts of a qualified one.
func Ident(parts ...string) string { return pgx.Identifier(parts).Sanitize() }

// Literal quotes a string for commands that take no parameters. The result is
// right whatever standard_conforming_strings is.
func Literal(s string) string {
	s = strings.ReplaceAll(s, "'", "''")
	if strings.Contains(s, `\`) {
		return "E'" + strings.ReplaceAll(s, `\`, `\\`) + "'"
	}
	return "'" + s + "'"
}

// Path writes schemas as a search_path value, in the form that suits both SET
// and set_config.
func Path(schemas ...string) string {
	quoted := make([]string, len(schemas))
	for i, schema := range schemas {
		quoted[i] = Ident(schema)
	}
	return strings.Join(quoted, ", ")
}

// Array writes values as the text of a PostgreSQL array.
func Array(values []string) string {
	quoted := make([]string, len(values))
	for i, v := range values {
		quoted[i] = `"` + strings.ReplaceAll(strings.ReplaceAll(v, `\`, `\\`), `"`, `\"`) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}

// MaxName is the length in bytes at which PostgreSQL cuts a name.
const MaxName = 63

// Truncate cuts a name as PostgreSQL does.
func Truncate(name string) string {
	if len(name) <= MaxName {
		return name
	}
	return strings.ToValidUTF8(name[:MaxName], "")
}
