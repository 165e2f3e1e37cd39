package route

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// After a migration PostgreSQL plans a prepared statement again, and fails if its result has changed. But it keeps
// the parameters' types, and casts from them without a word. Nor does it notice a renamed type or label, or a
// new table that hides the one it found. No instance can count on being told of a migration in time,
// so the server checks, on each use.

// guard is what the server checks once a statement is bound, and so holds its locks.
type guard struct {
	// canaries name a prepared SELECT * for each table. Describing one fails if the table's columns have changed.
	canaries []string
	// onlyIntegers is set if it was prepared for integers, which need no canaries, and will take nothing else.
	onlyIntegers bool
	// check names a prepared statement that fails if a function, a type or another schema's table has changed.
	check string
}

func (g *guard) queue(b *backend) {
	for _, name := range g.canaries {
		b.wire.Describe(name)
	}
	if g.check != "" {
		b.wire.RunAside(g.check, wire.Binding{})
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

// The lookups are planned on nearly each use, as the search path differs, so each is small. Those other than
// tablesSQL give conditions, which hold while things are as they are now. In those, an object that is hidden
// or overloaded prints with its schema, and one that is gone prints as a number.
const (
	// eachName joins the schemas $1 to the names $2, and usableName is NULL where looking it up would be an error.
	eachName   = `ROWS FROM (pg_catalog.unnest($1::text[]), pg_catalog.unnest($2::text[])) n (schema, name)`
	usableName = `CASE WHEN n.schema = '' THEN n.name
		WHEN pg_catalog.has_schema_privilege(pg_catalog.to_regnamespace(n.schema), 'USAGE')
		THEN n.schema || '.' || n.name END`
	// tablesSQL gives each table's OID, its name, whether it is in schema $3, and its types.
	tablesSQL = `
		SELECT t::oid, t::text, i.schema = pg_catalog.quote_ident($3),
			ARRAY(SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = t AND attnum > 0)::text
		FROM ` + eachName + `, pg_catalog.to_regclass(` + usableName + `) t,
			pg_catalog.pg_identify_object('pg_catalog.pg_class'::regclass, t, 0) i
		WHERE t::oid >= 16384 AND i.type IN ('table', 'view', 'materialized view', 'foreign table')`

	fieldsOf = `ARRAY(SELECT attname || atttypid::text FROM pg_catalog.pg_attribute WHERE attnum > 0 AND attrelid = `
	// sameFields is a further condition on the type t, if that is a composite.
	sameFields = `CASE WHEN t.typrelid <> 0
		THEN pg_catalog.format(' AND ` + fieldsOf + `%s ORDER BY attnum)::text = %L',
			t.typrelid, ` + fieldsOf + `t.typrelid ORDER BY attnum)) ELSE '' END`
	typesSQL = `
		SELECT pg_catalog.format('%s::oid::regtype::text = %L', t.oid, t.oid::regtype) || ` + sameFields + `
		FROM pg_catalog.pg_type t WHERE t.oid::int8 >= 16384
			AND t.oid = ANY (ARRAY(SELECT pg_catalog.to_regtype(` + usableName + `)::oid FROM ` + eachName + `))`

	inSchemas = `ANY (ARRAY(SELECT pg_catalog.to_regnamespace(pg_catalog.unnest($2::text[]))::oid))`
	// functionsSQL is for the functions $1 in the schemas $2.
	functionsSQL = `
		SELECT pg_catalog.format('%s::oid::regproc::text = %L', p.oid, p.oid::regproc)
			|| (SELECT ` + sameFields + ` FROM pg_catalog.pg_type t WHERE t.oid = prorettype)
		FROM pg_catalog.pg_proc p WHERE proname = ANY ($1::name[]) AND pronamespace = ` + inSchemas
	// labelsSQL is for the labels that the text $1 has, of the enums in the schemas $2.
	labelsSQL = `
		SELECT pg_catalog.format('(SELECT enumlabel FROM pg_catalog.pg_enum WHERE oid = %L) = %L', oid, enumlabel)
		FROM pg_catalog.pg_enum WHERE pg_catalog.strpos($1, enumlabel) > 0 AND enumtypid = ANY (ARRAY(
			SELECT objid FROM pg_catalog.pg_depend WHERE classid = 'pg_catalog.pg_type'::regclass
				AND refclassid = 'pg_catalog.pg_namespace'::regclass AND refobjid = ` + inSchemas + `))`

	// checkSQL fails unless its conditions hold. Within a transaction a backend hears of others' changes only
	// when it takes a new lock, so the first call takes one, and lets it go.
	checkSQL = `SELECT CASE WHEN pg_catalog.pg_relation_is_updatable('pg_catalog.pg_am', false) >= 0 AND %s
		THEN 'pg_catalog' ELSE 'tenantmig_is_preparing_a_statement_again' END::pg_catalog.regnamespace`
)

// queueLookups asks what a draft's words stand for.
func (l *lease) queueLookups(d *draft, n names) {
	b := l.backend
	if len(n.tables.names) > 0 {
		b.run(tablesSQL, wire.Text(sqltext.Array(n.tables.schemas), sqltext.Array(n.tables.names), l.target.Schema))
		d.tablesAt = b.wire.Queued()
	}
	askConditions := func(sql string, args ...string) {
		b.run(sql, wire.Text(args...))
		d.conditionsAt = append(d.conditionsAt, b.wire.Queued())
	}
	schemas := slices.Concat([]string{sqltext.Ident(l.target.Schema)}, l.router.shared, n.functionSchemas)
	if len(n.functions) > 0 {
		askConditions(functionsSQL, sqltext.Array(n.functions), sqltext.Array(schemas))
	}
	if len(n.types.names) > 0 {
		askConditions(typesSQL, sqltext.Array(n.types.schemas), sqltext.Array(n.types.names))
	}
	if n.literals != "" {
		askConditions(labelsSQL, n.literals, sqltext.Array(schemas))
	}
}

// queueGuard makes the guard of a statement that has just been prepared.
func (l *lease) queueGuard(d *draft) {
	for _, row := range d.tables {
		oid, name, own, types := row[0], row[1], row[2] == "t", row[3]
		if !own {
			d.conditions = append(d.conditions, oid+"::oid::regclass::text = "+sqltext.Literal(name))
		}
		columns := strings.Count(types, ",") + 1
		d.bytes += planBytes(columns)
		if !d.guard.onlyIntegers {
			// The comment keeps it from standing for the table as that was before a change.
			canary := "SELECT * FROM " + name + " -- " + types
			d.guard.canaries = append(d.guard.canaries, l.queueHelper(canary, canaryBytes(columns)))
		}
	}
	if len(d.conditions) > 0 {
		check := fmt.Sprintf(checkSQL, strings.Join(d.conditions, " AND "))
		d.guard.check = l.queueHelper(check, checkBytes(check))
	}
}

// queueHelper returns the name of a canary or a check of the tenant's, which it prepares if there is none.
func (l *lease) queueHelper(sql string, bytes int) string {
	b, v := l.backend, l.visitor
	if v.helpers[sql] == "" {
		b.enrol(v)
		v.helpers[sql] = b.newName()
		b.wire.Parse(v.helpers[sql], sql)
		b.charge(v, bytes)
	}
	return v.helpers[sql]
}
