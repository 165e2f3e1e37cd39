package route

import (
	"hash/fnv"
	"strconv"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// discardTemp comes before each prelude: a temporary table of the last tenant's would shadow this one's tables.
const discardTemp = "DISCARD TEMP"

// prelude is the query that makes a transaction a tenant's. Its text is the same for most tenants.
type prelude struct {
	sql  string
	args []string
}

// fencedOut is a schema that does not exist, to fail on.
const fencedOut = "tenantmig_is_fencing_the_tenant"

// EntryLock is the advisory lock that each transaction in a schema shares. Whoever
// takes it alone has waited for those that are open, and keeps new ones out.
func EntryLock(schema string) string {
	h := fnv.New64a()
	h.Write([]byte("tenantmig entry " + schema))
	return strconv.FormatInt(int64(h.Sum64()), 10)
}

// preludeOf starts with a cast that fails if the schema is being fenced, or is
// gone, which PostgreSQL would otherwise pass over.
func (r *Router) preludeOf(t Target) prelude {
	schema := sqltext.Ident(t.Schema)
	p := prelude{
		sql: "SELECT CASE WHEN pg_catalog.pg_try_advisory_xact_lock_shared($4::bigint) " +
			"THEN $1::text ELSE '" + fencedOut + "' END::pg_catalog.regnamespace IS NULL, " +
			"pg_catalog.set_config('search_path', $2, true), " +
			"pg_catalog.set_config('" + TenantSetting + "', $3, true)",
		args: []string{schema, schema + r.shared, t.ID, EntryLock(t.Schema)},
	}
	add := func(before, arg, after string) {
		p.args = append(p.args, arg)
		p.sql += ", " + before + "$" + strconv.Itoa(len(p.args)) + after
	}
	if t.Admit != "" {
		add(t.Admit+"($3, ", strconv.FormatInt(t.Serial, 10), ")")
	}
	if t.StatementTimeout > 0 {
		add("pg_catalog.set_config('statement_timeout', ", cluster.Millis(t.StatementTimeout), ", true)")
	}
	if t.Role != "" {
		add("pg_catalog.set_config('role', ", t.Role, ", true)")
	}
	return p
}

// statements returns the whole prelude with its arguments written in.
func (p prelude) statements() []sqltext.Statement {
	return []sqltext.Statement{sqltext.Stmt(discardTemp), sqltext.Stmt(p.sql, p.args...)}
}
