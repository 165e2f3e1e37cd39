package inspect

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// This file follows a tenant's references through the functions outside its schema.

// routine is a function outside the tenant's schema.
type routine struct {
	Schema, Name, Definition string
	// AsOwner is set for SECURITY DEFINER.
	AsOwner bool
}

// routinesSQL yields the functions with the schemas $1 and names $2, and those that the relations with
// these names run: through triggers, defaults, checks, policies and views. An extension sees to its own.
const routinesSQL = `
	WITH RECURSIVE reached (classid, objid) AS (
		SELECT x.classid, x.oid
		FROM unnest($1::text[], $2::text[]) w (schema, name)
		JOIN pg_namespace n ON n.nspname = w.schema::name,
		LATERAL (SELECT * FROM ` + namedSQL + ` x WHERE x.name = w.name::name AND x.namespace = n.oid OFFSET 0) x
		UNION
		SELECT next.* FROM reached r, LATERAL (
			SELECT classid, objid FROM pg_depend
			WHERE refclassid = r.classid AND refobjid = r.objid AND deptype IN ('a', 'i')
				AND classid = ANY ('{pg_trigger,pg_attrdef,pg_constraint,pg_policy,pg_rewrite}'::regclass[])
			UNION ALL
			SELECT refclassid, refobjid FROM pg_depend
			WHERE classid = r.classid AND objid = r.objid AND deptype = 'n' AND (refclassid = 'pg_proc'::regclass
				OR refclassid = 'pg_class'::regclass AND classid = 'pg_rewrite'::regclass)
			OFFSET 0) next)
	SELECT n.nspname::text, proname::text, concat_ws(' ',
			'SET ' || replace(array_to_string(proconfig, '; SET '), '"', '') || ';',
			coalesce(pg_get_function_sqlbody(p.oid), prosrc)), prosecdef
	FROM reached r, LATERAL (SELECT * FROM pg_proc WHERE oid = r.objid OFFSET 0) p
	JOIN pg_namespace n ON n.oid = p.pronamespace
	WHERE r.classid = 'pg_proc'::regclass AND NOT EXISTS (
		SELECT FROM pg_depend WHERE classid = r.classid AND objid = r.objid AND deptype = 'e')`

func routinesOf(ctx context.Context, conn *pgx.Conn, objects []qualified) ([]routine, error) {
	if len(objects) == 0 {
		return nil, nil
	}
	var schemas, names []string
	for _, q := range objects {
		schemas = append(schemas, q.schema)
		names = append(names, q.name)
	}
	rows, _ := conn.Query(ctx, routinesSQL, pgx.QueryExecModeExec, schemas, names)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[routine])
}

// follow returns the references of the texts, and those of each outside function that they or known lead to.
func (s scope) follow(ctx context.Context, conn *pgx.Conn, texts []*text, known []Need) ([]reference, error) {
	var all []reference
	seen := map[qualified]bool{}
	read := map[routine]bool{}
	through := map[*text]qualified{}
	known = slices.Clone(known)
	for len(texts) > 0 || len(known) > 0 {
		references, err := s.resolve(ctx, conn, texts)
		if err != nil {
			return nil, err
		}
		for _, r := range references {
			r.through = through[r.text]
			all = append(all, r)
			known = append(known, r.Need)
		}
		var next []qualified
		for _, n := range known {
			if q := (qualified{n.Schema, n.Name}); s.outside(n) && n.Extension == "" && !seen[q] {
				seen[q] = true
				next = append(next, q)
			}
		}
		routines, err := routinesOf(ctx, conn, next)
		if err != nil {
			return nil, err
		}
		texts, known = nil, nil
		for _, f := range routines {
			if read[f] {
				continue
			}
			read[f] = true
			body := readText(f.Definition)
			if f.AsOwner {
				body.rights = nil
			}
			through[body] = qualified{f.Schema, f.Name}
			texts = append(texts, body)
		}
	}
	return all, nil
}

// stillNamed returns needs less those that come through a function which, in this database, does without them.
func stillNamed(ctx context.Context, conn *pgx.Conn, needs []Need) ([]Need, error) {
	var functions []qualified
	for _, n := range needs {
		if n.through.name != "" {
			functions = append(functions, n.through)
		}
	}
	routines, err := routinesOf(ctx, conn, functions)
	return slices.DeleteFunc(slices.Clone(needs), func(n Need) bool {
		isLacking := func(other Need) bool { return qualified{other.Schema, other.Name} == n.through }
		names := func(f routine) bool {
			return qualified{f.Schema, f.Name} == n.through && sqltext.Mentions(f.Definition, n.Name)
		}
		return n.through.name != "" && !slices.ContainsFunc(needs, isLacking) && !slices.ContainsFunc(routines, names)
	}), err
}
