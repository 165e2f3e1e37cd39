package inspect

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// TenantSetting holds the tenant's ID during each of its transactions, for policies to read.
const TenantSetting = "app.current_tenant_id"

// Relations is an SQL array of the OIDs of the relations in the schema $1, apart
// from indexes. It goes through pg_depend, which has an index for this where
// pg_class has none, so its cost does not grow with the number of schemas.
const Relations = `ARRAY(
	SELECT objid FROM pg_catalog.pg_depend
	WHERE refclassid = 'pg_catalog.pg_namespace'::regclass
		AND refobjid = pg_catalog.to_regnamespace($1)
		AND classid = 'pg_catalog.pg_class'::regclass)`

// Hole is a way for one tenant in shared tables to reach another's rows.
type Hole struct {
	// Object is the table, view or function at fault, and Policy the policy on it. Either may be "".
	Object, Policy string
	Text           string
	// OfRole marks one that a weaker role would not have.
	OfRole bool
}

// Bypasses says in which ways role ("" for the connection's own) is plainly not bound by
// the row-level security of a schema's tables that have the tenant column.
func Bypasses(ctx context.Context, conn *pgx.Conn, schema, role, column string) ([]Hole, error) {
	rows, _ := conn.Query(ctx, bypassesSQL, sqltext.Ident(schema), role, column)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Hole])
}

const bypassesSQL = `
	WITH r AS (SELECT * FROM pg_roles WHERE rolname = coalesce(nullif($2::text, ''), current_user)),
	t AS (
		SELECT c.*, EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = $3::text) AS keyed
		FROM pg_class c
		WHERE c.oid = ANY (` + Relations + `) AND NOT c.relispartition)
	SELECT '', '', format('role %I is a superuser or has BYPASSRLS, so use an ordinary one', rolname), true
	FROM r
	WHERE rolsuper OR rolbypassrls
	UNION ALL
	SELECT relname::text, '', format('table %I needs ENABLE ROW LEVEL SECURITY', relname), false
	FROM t
	WHERE relkind IN ('r', 'p') AND keyed AND NOT relrowsecurity
	UNION ALL
	SELECT relname, '', format('table %I needs FORCE ROW LEVEL SECURITY, as role %I owns it', relname, rolname), true
	FROM t, r
	WHERE relrowsecurity AND NOT relforcerowsecurity AND pg_has_role(r.oid, relowner, 'USAGE')
	UNION ALL
	SELECT relname, '',
		format('view %I reads as its owner, who bypasses the policies, so give it security_invoker', relname), true
	FROM t JOIN pg_roles o ON o.oid = relowner
	WHERE relkind = 'v' AND NOT ` + isInvoker + `
		AND (o.rolsuper OR o.rolbypassrls OR EXISTS (SELECT FROM t WHERE relrowsecurity AND NOT relforcerowsecurity))
	UNION ALL
	SELECT relname, '', format('materialized view %I would show one tenant''s rows to all', relname), false
	FROM t
	WHERE relkind = 'm' AND EXISTS (
		SELECT FROM pg_rewrite w
		JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
		WHERE w.ev_class = t.oid AND d.refobjid IN (SELECT oid FROM t WHERE relrowsecurity OR relkind = 'v'))
	UNION ALL
	SELECT '', '', format(
		'no table has both row-level security and the column %I; add those, with a policy, in a new file',
		$3::text), false
	WHERE NOT EXISTS (SELECT FROM t WHERE keyed AND relrowsecurity)`

const isInvoker = `coalesce(reloptions && '{security_invoker=true,security_invoker=on,security_invoker=1}', false)`

// Tables returns the names of a schema's tables, by whether they have row-level security.
func Tables(ctx context.Context, conn *pgx.Conn, schema string) (secured, open []string, err error) {
	const sql = `SELECT relname::text FROM pg_class
		WHERE oid = ANY (` + Relations + `) AND relkind IN ('r', 'p') AND NOT relispartition AND `
	if secured, err = texts(ctx, conn, sql+"relrowsecurity", sqltext.Ident(schema)); err != nil {
		return nil, nil, err
	}
	open, err = texts(ctx, conn, sql+"NOT relrowsecurity", sqltext.Ident(schema))
	return secured, open, err
}
