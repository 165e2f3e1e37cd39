package inspect

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// homeOf is the schema that the object (o.classid, o.objid) belongs to. It is
// $1's for one that only serves another object, and 0 for one that belongs to
// the whole database.
const homeOf = `CASE o.classid
	WHEN 'pg_class'::regclass THEN (
		SELECT CASE WHEN relnamespace = 'pg_toast'::regnamespace OR relpersistence = 't'
			THEN s.oid ELSE relnamespace END
		FROM pg_class WHERE oid = o.objid)
	WHEN 'pg_type'::regclass THEN (
		SELECT typnamespace FROM pg_type WHERE oid = o.objid)
	WHEN 'pg_constraint'::regclass THEN (
		SELECT connamespace FROM pg_constraint WHERE oid = o.objid)
	WHEN 'pg_rewrite'::regclass THEN (
		SELECT relnamespace FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE r.oid = o.objid)
	WHEN 'pg_attrdef'::regclass THEN (
		SELECT relnamespace FROM pg_attrdef a JOIN pg_class c ON c.oid = adrelid WHERE a.oid = o.objid)
	WHEN 'pg_policy'::regclass THEN (
		SELECT relnamespace FROM pg_policy p JOIN pg_class c ON c.oid = polrelid WHERE p.oid = o.objid)
	WHEN 'pg_trigger'::regclass THEN (
		SELECT CASE WHEN tgisinternal THEN s.oid ELSE relnamespace END
		FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid WHERE t.oid = o.objid)
	WHEN 'pg_extension'::regclass THEN 0
	WHEN 'pg_event_trigger'::regclass THEN 0
	ELSE coalesce(to_regnamespace((pg_identify_object(o.classid, o.objid, 0)).schema), s.oid) END`

// reach is everything that DROP SCHEMA $1 CASCADE would touch, as o, with the schema as s.
const reach = `WITH RECURSIVE s AS (SELECT to_regnamespace($1)::oid AS oid),
	o (classid, objid, objsubid) AS (
		SELECT 'pg_namespace'::regclass::oid, oid, 0 FROM s
		UNION
		SELECT d.* FROM o, LATERAL (SELECT classid, objid, objsubid FROM pg_depend
			WHERE refclassid = o.classid AND refobjid = o.objid AND o.objsubid IN (0, refobjsubid) OFFSET 0) d)`

// Dependents describes objects outside some schemas that dropping those would drop or alter, up to twenty for each.
func Dependents(ctx context.Context, conn *pgx.Conn, schemas ...string) ([]string, error) {
	var all []string
	for _, schema := range schemas {
		dependents, err := texts(ctx, conn, reach+`
			SELECT DISTINCT pg_describe_object(o.classid, o.objid, o.objsubid)
			FROM o, s
			WHERE o.classid <> 'pg_namespace'::regclass
				AND `+homeOf+` <> ALL (ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ($2::text[]::name[])))
			ORDER BY 1 LIMIT 20`, sqltext.Ident(schema), schemas)
		if err != nil {
			return nil, err
		}
		all = append(all, dependents...)
	}
	slices.Sort(all)
	return slices.Compact(all), nil
}

// Extensions returns the extensions that objects in a schema use.
func Extensions(ctx context.Context, conn *pgx.Conn, schema string) ([]string, error) {
	return texts(ctx, conn, reach+`
		SELECT DISTINCT e.extname::text
		FROM o
		JOIN pg_depend uses ON uses.classid = o.classid AND uses.objid = o.objid
		JOIN pg_depend member
			ON member.classid = uses.refclassid AND member.objid = uses.refobjid AND member.deptype = 'e'
		JOIN pg_extension e ON e.oid = member.refobjid
		ORDER BY 1`, sqltext.Ident(schema))
}

func texts(ctx context.Context, conn *pgx.Conn, sql string, args ...any) ([]string, error) {
	rows, _ := conn.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

// Outside describes the relations, types and functions of a database that are
// in none of the given schemas, and belong to no extension. It reads the whole catalog.
func Outside(ctx context.Context, conn *pgx.Conn, schemas ...string) ([]string, error) {
	return texts(ctx, conn, `
		SELECT pg_describe_object(d.classid, d.objid, 0)
		FROM pg_depend d
		JOIN pg_namespace n ON n.oid = d.refobjid
		WHERE d.refclassid = 'pg_namespace'::regclass AND d.objid >= 16384
			AND n.nspname <> ALL ($1::text[]) AND n.nspname !~ '^pg_(toast_)?temp_'
			AND d.classid NOT IN ('pg_extension'::regclass, 'pg_default_acl'::regclass)
			AND NOT EXISTS (
				SELECT FROM pg_depend e WHERE e.classid = d.classid AND e.objid = d.objid AND e.deptype = 'e')
		ORDER BY 1`, schemas)
}
