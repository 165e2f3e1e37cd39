package route

import (
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// names are the words of a statement that may be tables, functions or types. A word too many does no harm.
type names struct {
	tables, types qualified
	// functions are bare, and functionSchemas quoted.
	functions, functionSchemas []string
	// literals holds the text of every string, any of which may be an enum's label.
	literals string
	// selectsField is set for such as (address).street, whose type the words do not tell.
	selectsField bool
}

// qualified holds quoted names in pairs. A schema is "" if the name has none.
type qualified struct{ schemas, names []string }

func (q *qualified) add(schema, name string) {
	name = sqltext.Ident(name)
	for i, each := range q.names {
		if each == name && q.schemas[i] == schema {
			return
		}
	}
	q.schemas, q.names = append(q.schemas, schema), append(q.names, name)
}

func namesIn(sql string) (n names) {
	t := sqltext.Tokenize(sql)
	var literals strings.Builder
	inList := false
	for i, token := range t {
		after := t.At(i + 1)
		inList = inList || token.IsAny("FROM", "USING")
		n.selectsField = n.selectsField || token.IsAny(")", "]") && after.Is(".")
		if token.Kind == sqltext.String {
			literals.WriteString(strings.ReplaceAll(token.Text, "''", "'"))
		}
		if !token.IsName() || after.Is(".") {
			continue
		}
		start, schema, name := i, "", sqltext.Truncate(token.Name())
		if t.At(i-1).Is(".") && t.At(i-2).IsName() {
			schema = sqltext.Ident(t.At(i - 2).Name())
		}
		for t.At(start - 1).Is(".") {
			start -= 2
		}
		before := t.At(start - 1)
		leadsTable := before.IsAny("FROM", "JOIN", "INTO", "UPDATE", "USING", "TABLE", "ONLY")
		if leadsTable || inList && before.IsAny(",", "(") {
			n.tables.add(schema, name)
		}
		if before.Is(":") || before.Is("AS") && after.IsAny(")", "[") || after.Kind == sqltext.String {
			n.types.add(schema, name)
		}
		if after.Is("(") && !slices.Contains(n.functions, name) {
			n.functions = append(n.functions, name)
		}
		if after.Is("(") && schema != "" && schema != `"pg_catalog"` {
			n.functionSchemas = append(n.functionSchemas, schema)
		}
	}
	n.literals = literals.String()
	return n
}
