package inspect

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Need is an object outside a tenant's schema that the tenant refers to.
type Need struct {
	// Kind is such as "table" or "function".
	Kind, Schema, Name string
	// Extension is the one that it belongs to, if any.
	Extension string
	// Qualified is set if text names it with its schema.
	Qualified bool `db:"-"`
	// through is the outside function that names it, if the tenant does not.
	through qualified
}

// Pinned reports a need that installing an extension anew would not meet,
// as it is named with another shared schema than the one that extensions go to.
func (n Need) Pinned(shared []string) bool { return n.Qualified && slices.Index(shared, n.Schema) > 0 }

func (n Need) String() string {
	if n.Extension != "" {
		return n.Kind + " " + n.Schema + "." + n.Name + " of extension " + n.Extension
	}
	if n.through.name != "" {
		return n.Kind + " " + n.Schema + "." + n.Name + " (through " + n.through.schema + "." + n.through.name + ")"
	}
	return n.Kind + " " + n.Schema + "." + n.Name
}

func (n Need) role() role {
	if n.Kind == "table" || n.Kind == "view" || n.Kind == "sequence" {
		return relationRole
	}
	return role(n.Kind)
}

// Describe lists up to ten needs.
func Describe(needs []Need) string {
	var names []string
	for _, n := range needs {
		names = append(names, n.String())
	}
	names = slices.Compact(names)
	return strings.Join(names[:min(len(names), 10)], ", ")
}

// namedSQL is every object that SQL can name within a schema. A table's row type counts as the table.
const namedSQL = `(
	SELECT tableoid AS classid, oid, relnamespace AS namespace, relname AS name,
		CASE relkind WHEN 'S' THEN 'sequence' WHEN 'v' THEN 'view' WHEN 'm' THEN 'view' ELSE 'table' END AS kind
	FROM pg_class WHERE relkind IN ('r', 'p', 'f', 'v', 'm', 'S')
	UNION ALL SELECT tableoid, oid, pronamespace, proname, 'function' FROM pg_proc
	UNION ALL SELECT tableoid, oid, typnamespace, typname, 'type' FROM pg_type t
		WHERE typrelid = 0 OR (SELECT relkind FROM pg_class WHERE oid = typrelid) = 'c'
	UNION ALL SELECT tableoid, oid, collnamespace, collname, 'collation' FROM pg_collation
	UNION ALL SELECT tableoid, oid, cfgnamespace, cfgname, 'text search configuration' FROM pg_ts_config)`

// needColumns describes the object x of namedSQL, in the schema n.
const needColumns = `x.kind, n.nspname::text, x.name::text, coalesce((
	SELECT extname::text FROM pg_depend m JOIN pg_extension e ON e.oid = m.refobjid
	WHERE m.classid = x.classid AND m.objid = x.oid AND m.deptype = 'e'), '')`

func queryNeeds(ctx context.Context, conn *pgx.Conn, sql string, args ...any) ([]Need, error) {
	rows, _ := conn.Query(ctx, sql, append([]any{pgx.QueryExecModeExec}, args...)...)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Need])
}

type qualified struct{ schema, name string }

// lookUp returns the objects that have the given names.
func lookUp(ctx context.Context, conn *pgx.Conn, wanted []qualified) ([]Need, error) {
	if len(wanted) == 0 {
		return nil, nil
	}
	var schemas, names []string
	for _, q := range wanted {
		schemas = append(schemas, q.schema)
		names = append(names, q.name)
	}
	return queryNeeds(ctx, conn, `SELECT `+needColumns+`
		FROM unnest($1::text[], $2::text[]) w (schema, name)
		JOIN pg_namespace n ON n.nspname = w.schema::name,
		LATERAL (SELECT * FROM `+namedSQL+` x WHERE x.name = w.name::name AND x.namespace = n.oid OFFSET 0) x`,
		schemas, names)
}

// Lacking returns those of needs that a database has nothing for. A name that was
// written without its schema may also be found in any of path.
func Lacking(ctx context.Context, conn *pgx.Conn, needs []Need, path ...string) ([]Need, error) {
	places := func(n Need) []string {
		if n.Qualified {
			return []string{n.Schema}
		}
		return append([]string{n.Schema}, path...)
	}
	var wanted []qualified
	for _, n := range needs {
		for _, schema := range places(n) {
			wanted = append(wanted, qualified{schema, n.Name})
		}
	}
	found, err := lookUp(ctx, conn, wanted)
	if err != nil {
		return nil, err
	}
	lacking := slices.DeleteFunc(slices.Clone(needs), func(n Need) bool {
		return slices.ContainsFunc(found, func(f Need) bool {
			return slices.Contains(places(n), f.Schema) && f.Name == n.Name && f.role() == n.role()
		})
	})
	return stillNamed(ctx, conn, lacking)
}

// Texts is SQL that runs in a tenant's schema: its files, and the definitions of its objects.
type Texts struct{ all []*text }

// Add reads one command.
func (t *Texts) Add(sql string) { t.all = append(t.all, readText(sql)) }

// Append adds the commands of other, which run later.
func (t *Texts) Append(other *Texts) { t.all = append(t.all, other.all...) }

// Len counts the commands.
func (t *Texts) Len() int { return len(t.all) }

func (t *Texts) made() map[mention]bool {
	made := map[mention]bool{}
	for _, one := range t.all {
		maps.Copy(made, one.makes)
	}
	return made
}

// Stores returns the tables and sequences that the texts create in a schema that they name, and do not drop again.
func (t *Texts) Stores() []Need {
	standing := map[mention]bool{}
	for _, one := range t.all {
		for _, m := range one.drops {
			delete(standing, m)
		}
		maps.Copy(standing, one.makes)
	}
	var stores []Need
	for m, holdsData := range standing {
		if holdsData && m.schema != "" && !builtIn(m.schema) {
			stores = append(stores, Need{Kind: "table", Schema: m.schema, Name: m.name})
		}
	}
	return sorted(stores)
}

func builtIn(schema string) bool {
	return strings.HasPrefix(schema, "pg_") || schema == "information_schema"
}

func sorted(needs []Need) []Need {
	slices.SortFunc(needs, func(a, b Need) int { return cmp.Compare(a.String(), b.String()) })
	return slices.Compact(needs)
}

// Needs returns what the texts, and the named schema unless that is "", refer to in a database outside that
// schema. Functions, types and views that the texts create are left out: they would be as good anywhere.
// It changes the session's search path.
func (t *Texts) Needs(ctx context.Context, conn *pgx.Conn, schema string, shared []string) ([]Need, error) {
	texts := t.inForce(0, len(t.all))
	s := scope{made: t.made(), path: shared}
	var recorded []Need
	if schema != "" {
		structure, err := Read(ctx, conn, schema, shared)
		if err != nil {
			return nil, err
		}
		for _, object := range structure.inUse().Objects {
			texts = append(texts, readText(object.Definition))
		}
		if recorded, err = queryNeeds(ctx, conn, recordedSQL, sqltext.Ident(schema)); err != nil {
			return nil, err
		}
		s.schema, s.path = schema, append([]string{schema}, shared...)
	}
	stores := &text{}
	for _, store := range (&Texts{all: texts}).Stores() {
		stores.mentions = append(stores.mentions, mention{schema: store.Schema, name: store.Name})
	}
	return s.needs(ctx, conn, append(texts, stores), recorded)
}

// Added is Needs for the commands from one index up to another. It leaves
// out what they, or later ones, create, and what later ones no longer refer to.
func (t *Texts) Added(ctx context.Context, conn *pgx.Conn, from, to int, shared []string) ([]Need, error) {
	s := scope{made: t.made(), path: shared}
	for m := range (&Texts{all: t.all[from:]}).made() {
		s.made[m] = false
	}
	return s.needs(ctx, conn, t.inForce(from, to), nil)
}

// scope is how a tenant's names are found.
type scope struct {
	// schema is the tenant's, or "".
	schema string
	path   []string
	// made holds what the files create, and whether that holds data.
	made map[mention]bool
}

// outside reports an object that the tenant does not bring with it.
func (s scope) outside(n Need) bool {
	holdsData, isMade := s.made[mention{schema: n.Schema, name: n.Name}]
	return n.Schema != s.schema && !builtIn(n.Schema) && (!isMade || holdsData)
}

// needs returns what is outside among known and what the texts name, and all that this leads to.
func (s scope) needs(ctx context.Context, conn *pgx.Conn, texts []*text, known []Need) ([]Need, error) {
	references, err := s.follow(ctx, conn, texts, known)
	needs := slices.DeleteFunc(known, func(n Need) bool { return !s.outside(n) })
	for _, r := range references {
		needs = append(needs, r.Need)
	}
	return sorted(needs), err
}

// recordedSQL yields what PostgreSQL knows the objects in the schema $1 to depend on. An array stands for its element.
const recordedSQL = reach + `,
	used AS (
		SELECT DISTINCT d.refclassid, coalesce(
			(SELECT typelem FROM pg_type WHERE tableoid = d.refclassid AND oid = d.refobjid AND typcategory = 'A'),
			d.refobjid) AS refobjid
		FROM o, LATERAL (SELECT * FROM pg_depend WHERE classid = o.classid AND objid = o.objid OFFSET 0) d)
	SELECT ` + needColumns + `
	FROM used,
		LATERAL (SELECT * FROM ` + namedSQL + ` x WHERE x.oid = refobjid AND x.classid = refclassid OFFSET 0) x
	JOIN pg_namespace n ON n.oid = x.namespace`

// reference is an object, and where it is named.
type reference struct {
	Need
	text    *text
	mention mention
}

// resolve returns the outside objects that the names in the texts stand for, as PostgreSQL would find them.
func (s scope) resolve(ctx context.Context, conn *pgx.Conn, texts []*text) ([]reference, error) {
	type search struct {
		mention
		text *text
		in   []string
	}
	var searches []search
	for _, one := range texts {
		for _, m := range one.mentions {
			_, own := s.made[mention{name: m.name}]
			switch {
			case m.schema != "":
				searches = append(searches, search{m, one, []string{m.schema}})
			case one.path != nil:
				searches = append(searches, search{m, one, append([]string{"pg_catalog"}, one.path...)})
			case !own:
				searches = append(searches, search{m, one, append([]string{"pg_catalog"}, s.path...)})
			}
		}
	}
	objects := map[qualified][]Need{}
	for _, one := range searches {
		for _, schema := range one.in {
			objects[qualified{schema, one.name}] = nil
		}
	}
	found, err := lookUp(ctx, conn, slices.Collect(maps.Keys(objects)))
	for _, n := range found {
		q := qualified{n.Schema, n.Name}
		objects[q] = append(objects[q], n)
	}
	var references []reference
	for _, one := range searches {
		fits := func(n Need) bool { return one.role == anyRole || one.role == n.role() }
		for _, schema := range one.in {
			candidates := objects[qualified{schema, one.name}]
			if i := slices.IndexFunc(candidates, fits); i >= 0 {
				need := candidates[i]
				need.Qualified = one.schema != ""
				if s.outside(need) {
					references = append(references, reference{need, one.text, one.mention})
				}
				break
			}
		}
	}
	return references, err
}
