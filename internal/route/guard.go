package route

import (
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// After a migration PostgreSQL plans a prepared statement again, and fails if its result has changed. But it keeps
// the parameters' types, and casts from them without a word. Nor does it notice a new table that hides the one
// it found. No instance can count on being told of a migration in time, so the server checks, on each use.

// guard is what the server checks once a statement is bound, and so holds its locks.
type guard struct {
	// canaries name a prepared SELECT * for each table. Describing one fails if the table's columns have changed.
	canaries []string
	// lookups is the arguments of sameNamesSQL, if the statement uses a function or another schema's table.
	lookups wire.Binding
}

func (g *guard) queue(b *backend) {
	for _, name := range g.canaries {
		b.wire.Describe(name)
	}
	if g.lookups.Values != nil {
		b.wire.RunAside(b.ownName(sameNamesSQL), g.lookups)
	}
}

const (
	// namesSQL finds which of the names $2 in the schemas $1 are tables, and which of $3 are functions on the path or in $4.
	// Each row is a kind, an OID, the name as sameNamesSQL prints it, and a table's types.
	// Kind "own" is a table of the first schema on the path, and "outside" any other.
	namesSQL = `
		SELECT DISTINCT CASE WHEN c.relnamespace = pg_catalog.to_regnamespace(pg_catalog.quote_ident(current_schema))
				THEN 'own' ELSE 'outside' END,
			t.oid::oid, t.oid::text,
			ARRAY(SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = t.oid AND attnum > 0)::text
		FROM ROWS FROM (pg_catalog.unnest($1::text[]), pg_catalog.unnest($2::text[])) n (schema, name),
			LATERAL (SELECT CASE WHEN schema = '' THEN pg_catalog.to_regclass(name)
				WHEN pg_catalog.has_schema_privilege(pg_catalog.to_regnamespace(schema), 'USAGE')
				THEN pg_catalog.to_regclass(schema || '.' || name) END OFFSET 0) t (oid)
			LEFT JOIN LATERAL (SELECT relkind, relnamespace FROM pg_catalog.pg_class WHERE oid = t.oid OFFSET 0) c ON true
		WHERE t.oid::oid >= 16384 AND coalesce(c.relkind IN ('r', 'p', 'v', 'm', 'f'), true)
		UNION ALL
		SELECT 'function', p.oid, p.oid::regproc::text, ''
		FROM pg_catalog.pg_proc p
		WHERE proname = ANY ($3::name[]) AND p.oid >= 16384 AND pronamespace = ANY (ARRAY(
			SELECT pg_catalog.to_regnamespace(pg_catalog.quote_ident(s))::oid
			FROM pg_catalog.unnest(pg_catalog.current_schemas(false)) s
			UNION SELECT pg_catalog.to_regnamespace(s)::oid FROM pg_catalog.unnest($4::text[]) s))`
	// sameNamesSQL fails unless the tables $1 and the functions $2 print as $3 and $4. An object that
	// is hidden or overloaded prints with its schema, and one that is gone prints as a number.
	sameNamesSQL = `SELECT CASE WHEN $1::regclass[]::text[] = $3::text[] AND $2::regproc[]::text[] = $4::text[]
		THEN 'pg_catalog' ELSE 'tenantmig_is_preparing_a_statement_again' END::pg_catalog.regnamespace`
)

// names are the words of a statement that may be tables or functions. A word too many does no harm.
type names struct {
	// schemas and tables are pairs, quoted. A schema is "" if the table has none.
	schemas, tables            []string
	functions, functionSchemas []string
}

func (n names) empty() bool { return len(n.tables) == 0 && len(n.functions) == 0 }

func (n names) binding() wire.Binding {
	return wire.Text(sqltext.Array(n.schemas), sqltext.Array(n.tables),
		sqltext.Array(n.functions), sqltext.Array(n.functionSchemas))
}

func namesIn(sql string) (n names) {
	var tokens []sqltext.Token
	for scanner := sqltext.NewScanner(sql); ; {
		token, ok := scanner.Next()
		if !ok {
			break
		}
		tokens = append(tokens, token)
	}
	at := func(i int) (token sqltext.Token) {
		if i >= 0 && i < len(tokens) {
			token = tokens[i]
		}
		return token
	}
	seen := map[string]bool{}
	isNew := func(key string) bool {
		defer func() { seen[key] = true }()
		return !seen[key]
	}
	inList := false
	for i, token := range tokens {
		inList = inList || isAny(token, "FROM", "USING")
		if !isName(token) || at(i+1).Is(".") {
			continue
		}
		start, schema, name := i, "", sqltext.Truncate(token.Name())
		if at(i-1).Is(".") && isName(at(i-2)) {
			schema = sqltext.Ident(at(i - 2).Name())
		}
		for at(start - 1).Is(".") {
			start -= 2
		}
		before := at(start - 1)
		leads := isAny(before, "FROM", "JOIN", "INTO", "UPDATE", "USING", "TABLE", "ONLY")
		if (leads || inList && isAny(before, ",", "(")) && isNew(schema+"."+name) {
			n.schemas, n.tables = append(n.schemas, schema), append(n.tables, sqltext.Ident(name))
		}
		if at(i+1).Is("(") && isNew(schema+"("+name) {
			n.functions = append(n.functions, name)
			if schema != "" {
				n.functionSchemas = append(n.functionSchemas, schema)
			}
		}
	}
	return n
}

func isName(token sqltext.Token) bool {
	isWord := token.Kind == sqltext.Word && !strings.ContainsAny(token.Text[:1], "0123456789$")
	return isWord || token.Kind == sqltext.Quoted && len(token.Text) > 2
}

// queueGuard makes the guard of a statement that has just been prepared.
func (l *lease) queueGuard(d *draft) {
	var tables, tableNames, functions, functionNames []string
	for _, row := range d.found {
		kind, oid, name, types := row[0], row[1], row[2], row[3]
		if kind == "function" {
			functions, functionNames = append(functions, oid), append(functionNames, name)
			continue
		}
		if kind == "outside" {
			tables, tableNames = append(tables, oid), append(tableNames, name)
		}
		columns := strings.Count(types, ",") + 1
		d.bytes += planBytes(columns)
		if len(d.params) > 0 {
			d.guard.canaries = append(d.guard.canaries, l.queueCanary(name, types, columns))
		}
	}
	if len(tables)+len(functions) > 0 {
		d.guard.lookups = wire.Text(sqltext.Array(tables), sqltext.Array(functions),
			sqltext.Array(tableNames), sqltext.Array(functionNames))
	}
}

// queueCanary returns the name of the tenant's canary for a table, which it prepares if there is none.
func (l *lease) queueCanary(table, types string, columns int) string {
	b, v := l.backend, l.visitor
	key := table + " " + types
	if v.canaries[key] == "" {
		b.enrol(v)
		v.canaries[key] = b.newName()
		b.wire.Parse(v.canaries[key], "SELECT * FROM "+table)
		b.charge(v, canaryBytes(columns))
	}
	return v.canaries[key]
}
