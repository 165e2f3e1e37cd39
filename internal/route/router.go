// Package route runs queries in a tenant's schema, on connections that all
// tenants share.
//
// Nothing about a tenant outlives a transaction. The search path, the tenant's
// ID and its role are set locally, in the same round trip as the query, and none
// of its statements is prepared on the server. So a rollback, a cancellation or a pooler
// in transaction mode cannot hand one tenant's settings or types to another.
package route

import (
	"context"
	"errors"
	"hash/fnv"
	"strconv"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// TenantSetting holds the tenant's ID during each of its transactions.
const TenantSetting = "app.current_tenant_id"

// Target is where a tenant's queries go, and their limits.
type Target struct {
	ID string
	cluster.Place
	Schema, Role string
	// Shape is equal for tenants whose tables should be alike.
	Shape int64
	// Admit, if set, names a function of ID and Serial that fails once the tenant is gone.
	Admit            string
	Serial           int64
	MaxConns         int
	StatementTimeout time.Duration
	// Epoch is the directory's when the target was found.
	Epoch uint64
}

// Directory knows where tenants live.
type Directory struct {
	// Resolve returns the target of the context's tenant, or why it may not query.
	Resolve func(context.Context) (Target, error)
	// TenantID returns the ID of the context's tenant, or "".
	TenantID func(context.Context) string
	// Epoch rises whenever an answer of Resolve may have become wrong.
	Epoch func() uint64
	// Forget is told of a target that the database turned away.
	Forget func(id string)
	// Unavailable wraps the error of a target that cannot be reached.
	Unavailable func(id string, err error) error
}

// Router lends connections to tenants.
type Router struct {
	cluster   *cluster.Cluster
	directory Directory
	shared    string
	types     typeCache
	// surplus holds the connections that are a tenant's second or later.
	surplus map[commons]chan struct{}

	mu    sync.Mutex
	gates map[string]*gate
}

// New returns a router. shared follows the tenant's schema on the search path.
func New(c *cluster.Cluster, directory Directory, shared []string) *Router {
	r := &Router{cluster: c, directory: directory, shared: ", " + sqltext.Path(shared...), gates: map[string]*gate{}, surplus: map[commons]chan struct{}{}}
	for _, name := range c.Names() {
		server, _ := c.Server(name)
		for _, dedicated := range []bool{false, true} {
			r.surplus[commons{name, dedicated}] = make(chan struct{}, server.QueryConns()/2)
		}
	}
	return r
}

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
		sql: "SELECT CASE WHEN pg_catalog.pg_try_advisory_xact_lock_shared($4::bigint) THEN $1::text ELSE '" + fencedOut + "' END::pg_catalog.regnamespace IS NULL, " +
			"pg_catalog.set_config('search_path', $2, true), pg_catalog.set_config('" + TenantSetting + "', $3, true)",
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

// turnedAway marks a failure before any of the caller's SQL ran.
type turnedAway struct{ err error }

func (e turnedAway) Error() string { return e.err.Error() }
func (e turnedAway) Unwrap() error { return e.err }

// start lends a connection to f. If f fails, the lease ends; otherwise it is
// f's to end. A target that the database turns away is looked up once more,
// since the tenant may have moved.
func (r *Router) start(ctx context.Context, f func(*lease) error) error {
	for again := false; ; again = true {
		target, err := r.directory.Resolve(ctx)
		if err != nil {
			return err
		}
		l, err := r.lease(ctx, target)
		if err == nil {
			if err = l.run(ctx, f); err == nil {
				return nil
			}
		}
		away, ok := errors.AsType[turnedAway](err)
		switch {
		case !ok:
			return err
		case ctx.Err() != nil:
			return away.err
		case again:
			return r.directory.Unavailable(target.ID, away.err)
		}
		r.directory.Forget(target.ID)
	}
}

// run ends the lease unless f succeeds, also if an argument's method panics.
func (l *lease) run(ctx context.Context, f func(*lease) error) (err error) {
	err = errors.New("panic")
	defer func() {
		if err != nil {
			err = l.end(ctx, err)
		}
	}()
	return f(l)
}
