package inspect

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Use is a privilege that a tenant's objects need, while it is served, on an object outside its schema.
type Use struct {
	Schema, Name, Right string
	// AsOwner is set if a SECURITY DEFINER function needs it, and so the migrating role.
	AsOwner bool
}

// Uses returns those of a schema's functions, defaults, checks and policies. It changes the session's search path.
func Uses(ctx context.Context, conn *pgx.Conn, schema string, shared []string) ([]Use, error) {
	structure, err := Read(ctx, conn, schema, shared)
	if err != nil {
		return nil, err
	}
	s := scope{schema: schema, path: append([]string{schema}, shared...)}
	var uses []Use
	for _, asOwner := range []bool{false, true} {
		var texts []*text
		for key, o := range structure.inUse().Objects {
			definer := key.Kind == "function" && strings.Contains(o.Definition, " SECURITY DEFINER ")
			byOwner := definer || key.Kind == "rule" || strings.HasSuffix(key.Kind, "view")
			if byOwner != asOwner {
				continue
			}
			one := readText(o.Definition)
			if key.Kind == "trigger" {
				one.rights = nil // firing one takes no privilege on its function
			}
			texts = append(texts, one)
		}
		references, err := s.follow(ctx, conn, texts, nil)
		if err != nil {
			return nil, err
		}
		for _, r := range references {
			for _, right := range r.text.rights[r.mention] {
				uses = append(uses, Use{r.Schema, r.Name, right, asOwner})
			}
		}
	}
	return uses, nil
}

// deniedSQL yields the privileges that are lacking for the uses $2 to $5. An INSERT also draws on the sequences of
// the table's defaults. A privilege on any one column will do, as only the statement could say which it needs.
const deniedSQL = `
	WITH use AS (
		SELECT n.oid AS namespace, nspname, name, privilege,
			CASE WHEN by_owner THEN current_user ELSE $1::name END AS who
		FROM unnest($2::text[], $3::text[], $4::text[], $5::bool[]) u (schema, name, privilege, by_owner)
		JOIN pg_namespace n ON nspname = schema::name),
	rel AS (SELECT use.*, c.oid, relkind FROM use JOIN pg_class c ON relnamespace = namespace AND relname = name::name)
	SELECT format('USAGE on schema %I', nspname) FROM use WHERE NOT has_schema_privilege(who, namespace, 'USAGE')
	UNION SELECT format('%s on %I.%I', privilege, nspname, name) FROM rel WHERE NOT CASE
		WHEN privilege = 'USAGE' AND relkind = 'S' THEN has_sequence_privilege(who, oid, 'USAGE, UPDATE')
		WHEN privilege IN ('SELECT', 'INSERT', 'UPDATE') THEN has_any_column_privilege(who, oid, privilege)
		WHEN privilege IN ('DELETE', 'TRUNCATE') THEN has_table_privilege(who, oid, privilege) END
	UNION SELECT format('USAGE on %s.%I', s.relnamespace::regnamespace, s.relname)
		FROM rel JOIN pg_attrdef a ON adrelid = rel.oid
		JOIN pg_depend ON classid = a.tableoid AND objid = a.oid
		JOIN pg_class s ON s.tableoid = refclassid AND s.oid = refobjid
		WHERE privilege = 'INSERT'
			AND CASE WHEN s.relkind = 'S' THEN NOT has_sequence_privilege(who, s.oid, 'USAGE, UPDATE') END
	UNION SELECT format('EXECUTE on %I.%I', nspname, name)
		FROM use JOIN pg_proc p ON pronamespace = namespace AND proname = name::name WHERE privilege = 'EXECUTE'
		GROUP BY nspname, name, who HAVING NOT bool_or(has_function_privilege(who, p.oid, 'EXECUTE'))
	ORDER BY 1`

// Denied describes the privileges that a role lacks for uses, on the objects that the database has.
func Denied(ctx context.Context, conn *pgx.Conn, role string, uses []Use) ([]string, error) {
	var schemas, names, rights []string
	var asOwner []bool
	for _, use := range uses {
		schemas = append(schemas, use.Schema)
		names = append(names, use.Name)
		rights = append(rights, use.Right)
		asOwner = append(asOwner, use.AsOwner)
	}
	return texts(ctx, conn, deniedSQL, pgx.QueryExecModeExec, role, schemas, names, rights, asOwner)
}

// CurrentRole returns the role that a connection's queries run as.
func CurrentRole(ctx context.Context, conn *pgx.Conn) (role string, err error) {
	err = conn.QueryRow(ctx, "SELECT current_user::text", pgx.QueryExecModeExec).Scan(&role)
	return role, err
}
