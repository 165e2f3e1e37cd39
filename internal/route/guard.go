package route

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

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
	// onlyIntegers is set if it has no canaries because it was prepared for integers, and will take no other.
	onlyIntegers bool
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

// allIntegers reports whether each argument is an integer for an integer parameter. Whatever its column
// has become, a cast gives such a one the value that it would have had, or else the server refuses it.
func (c *call) allIntegers() bool {
	for i, oid := range c.statement.params {
		if i >= len(c.args) || oid != pgtype.Int2OID && oid != pgtype.Int4OID && oid != pgtype.Int8OID {
			return false
		}
		switch c.args[i].(type) {
		case int, int16, int32, int64:
		default:
			return false
		}
	}
	return true
}

const (
	// tablesSQL finds which of the names $2 in the schemas $1 are tables. It gives each one's OID, its name as
	// sameNamesSQL prints it, whether it is in schema $3, and its types.
	// It is planned on nearly each use, so it is flat.
	tablesSQL = `
		SELECT t::oid, t::text, i.schema = pg_catalog.quote_ident($3),
			ARRAY(SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = t AND attnum > 0)::text
		FROM ROWS FROM (pg_catalog.unnest($1::text[]), pg_catalog.unnest($2::text[])) n (schema, name),
			pg_catalog.to_regclass(CASE WHEN n.schema = '' THEN n.name
				WHEN pg_catalog.has_schema_privilege(pg_catalog.to_regnamespace(n.schema), 'USAGE')
				THEN n.schema || '.' || n.name END) t,
			pg_catalog.pg_identify_object('pg_catalog.pg_class'::regclass, t, 0) i
		WHERE t::oid >= 16384 AND i.type IN ('table', 'view', 'materialized view', 'foreign table')`
	// functionsSQL finds which of the names $1 are functions in the schemas $2.
	functionsSQL = `
		SELECT oid, oid::regproc::text FROM pg_catalog.pg_proc WHERE proname = ANY ($1::name[])
			AND pronamespace = ANY (ARRAY(SELECT pg_catalog.to_regnamespace(pg_catalog.unnest($2::text[]))::oid))`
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

// queueLookups asks which of a draft's words are tables and functions.
func (l *lease) queueLookups(d *draft) {
	b, n := l.backend, namesIn(d.sql)
	if len(n.tables) > 0 {
		b.run(tablesSQL, wire.Text(sqltext.Array(n.schemas), sqltext.Array(n.tables), l.target.Schema))
		d.tablesAt = b.wire.Queued()
	}
	if len(n.functions) > 0 {
		schemas := slices.Concat([]string{sqltext.Ident(l.target.Schema)}, l.router.shared, n.functionSchemas)
		b.run(functionsSQL, wire.Text(sqltext.Array(n.functions), sqltext.Array(schemas)))
		d.functionsAt = b.wire.Queued()
	}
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
			if schema != "" && schema != `"pg_catalog"` {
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
	for _, row := range d.functions {
		functions, functionNames = append(functions, row[0]), append(functionNames, row[1])
	}
	for _, row := range d.tables {
		oid, name, own, types := row[0], row[1], row[2] == "t", row[3]
		if !own {
			tables, tableNames = append(tables, oid), append(tableNames, name)
		}
		columns := strings.Count(types, ",") + 1
		d.bytes += planBytes(columns)
		if !d.guard.onlyIntegers {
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
