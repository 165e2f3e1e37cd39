package owner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Keeper reads and writes the marks of one fleet.
type Keeper struct {
	registry *registry.Registry
	cluster  *cluster.Cluster
	engine   *engine.Engine
	identity atomic.Pointer[Identity]
	// looking bounds, for each server, the sessions that Inspect takes.
	looking map[string]slots
}

// slots keeps those who must first connect to a dedicated database from delaying the rest.
type slots struct{ shared, dedicated chan struct{} }

// New returns a keeper that does not know yet whom it works for.
func New(r *registry.Registry, c *cluster.Cluster, e *engine.Engine) *Keeper {
	k := &Keeper{registry: r, cluster: c, engine: e, looking: map[string]slots{}}
	for _, name := range c.Names() {
		k.looking[name] = slots{shared: make(chan struct{}, 2), dedicated: make(chan struct{}, 4)}
	}
	return k
}

// Identify reads who this process works for. Without a registry, the identity has no fleet.
func (k *Keeper) Identify(ctx context.Context) (Identity, error) {
	home, err := k.Address(ctx, cluster.Home)
	if err != nil {
		return Identity{}, err
	}
	origin, err := k.registry.Origin(ctx)
	if err = errs.Ignore(err, registry.ErrNotInstalled); err != nil {
		return Identity{}, err
	}
	servers, err := k.registry.Servers(ctx)
	if err = errs.Ignore(err, registry.ErrNotInstalled); err != nil {
		return Identity{}, err
	}
	id := Identity{Owner: Owner{Fleet: origin.Fleet, Home: home, Registry: k.registry.Schema()}, Original: home}
	if recorded, ok := servers[cluster.HomeServer]; ok {
		id.Original = recorded.Address
	} else if id.Original, err = k.findOriginal(ctx, origin, home); err != nil {
		return Identity{}, err
	}
	k.identity.Store(&id)
	return id, nil
}

// Identity returns what Identify last read. Before that it owns nothing.
func (k *Keeper) Identity() Identity {
	if id := k.identity.Load(); id != nil {
		return *id
	}
	return Identity{}
}

// olderDatabasesSQL lists those that were there before the object $1, and may hold a registry.
const olderDatabasesSQL = `SELECT datname FROM pg_database
	WHERE oid < $1::oid AND datname <> current_database() AND datallowconn AND NOT datistemplate
		AND datname !~ '^tenantmig_scratch_|` + schema.NamePattern + `' AND has_database_privilege(oid, 'CONNECT')
	ORDER BY pg_has_role(datdba, 'USAGE') DESC, oid DESC LIMIT 50`

// findOriginal is for a registry that has never recorded its home, and whose data so has no
// marks. If an older one on its server is of the same fleet, it is a copy of that.
func (k *Keeper) findOriginal(
	ctx context.Context, ours registry.Origin, home cluster.Address,
) (cluster.Address, error) {
	elsewhere, err := k.registry.AnyElsewhere(ctx)
	if err != nil || !elsewhere {
		return home, errs.Ignore(err, registry.ErrNotInstalled)
	}
	replies, err := k.engine.Read(ctx, cluster.Home, sqltext.Stmt(olderDatabasesSQL, fmt.Sprint(ours.Age)))
	if err != nil {
		return home, err
	}
	original, oldest := home, ours.Age
	for _, name := range slices.Concat(replies[0]...) {
		place := cluster.Place{Server: cluster.HomeServer, Database: name}
		// Most have no registry, or none that this role may read.
		_ = k.engine.WithSession(ctx, place, func(session *engine.Session) error {
			session.Discard()
			theirs, err := k.registry.OriginOn(ctx, session.Pgx())
			if err == nil && theirs.Fleet == ours.Fleet && theirs.Age < oldest {
				original.Database, oldest = name, theirs.Age
			}
			return err
		})
	}
	return original, ctx.Err()
}

// Address returns that of a place's database.
func (k *Keeper) Address(ctx context.Context, place cluster.Place) (cluster.Address, error) {
	server, err := k.cluster.Server(place.Server)
	if err != nil {
		return cluster.Address{}, err
	}
	address, err := server.Address(ctx)
	if place.Database != "" {
		address.Database = place.Database
	}
	return address, err
}

// MarkFor returns the mark that a row's schema should have. It keeps the lineage of the copy, which need not exist.
func (k *Keeper) MarkFor(ctx context.Context, row *registry.Row, c Copy) (Mark, error) {
	in, err := k.Address(ctx, row.Place)
	m := Mark{
		Owner: k.Identity().Owner, Tenant: row.ID, Created: row.CreatedAt.UTC(), State: Live,
		Schema: row.Schema, Server: row.Server, In: in, Isolation: row.Isolation, Role: row.Role,
	}
	switch row.Status {
	case registry.Spare:
		m.State = Spare
	case registry.Staging:
		m.State = Incoming
	}
	if c.Mark != nil {
		m.Replace(c.Mark.Replaces...)
	}
	return m, err
}

// Accept returns why a row may not use its copy, or else makes sure that the mark says that it may.
func (k *Keeper) Accept(ctx context.Context, session *engine.Session, row *registry.Row, c Copy) error {
	outdated, err := k.Identity().Judge(row, c)
	if err != nil || !outdated {
		return err
	}
	m, err := k.MarkFor(ctx, row, c)
	if err != nil {
		return err
	}
	err = Write(ctx, session, c, m)
	if sqlstate.Is(err, sqlstate.InsufficientPrivilege, sqlstate.ReadOnlySQLTransaction) {
		return nil // only its owner can mark a schema, and one that was served without a mark stays so
	}
	return err
}

// Write marks a copy. It is errs.ErrStale if the copy has changed since it was found.
func Write(ctx context.Context, session *engine.Session, c Copy, m Mark) error {
	_, err := session.Send(ctx, c.Stamp(m))
	if sqlstate.Is(err, sqlstate.MarkChanged, sqlstate.InvalidSchemaName) {
		return errs.ErrStale
	}
	return err
}

// SetState changes what a marked copy is for. It does nothing to one with no mark.
func SetState(ctx context.Context, session *engine.Session, c Copy, state State) error {
	if c.Mark == nil || c.Mark.State == state {
		return nil
	}
	m := *c.Mark
	m.State = state
	return Write(ctx, session, c, m)
}

// FindOn looks for a row's schema in the session's database, under its own name and its fenced one.
func FindOn(ctx context.Context, session *engine.Session, row *registry.Row) (Copy, error) {
	if err := session.CheckPrimary(); err != nil {
		return Copy{}, err
	}
	fenced := schema.FencedName(row)
	replies, err := session.Send(ctx, Read(row.Schema), Read(fenced))
	if err != nil {
		return Copy{}, err
	}
	if c := Parse(row.Place, row.Schema, replies[0]); c.Exists() {
		return c, nil
	}
	return Parse(row.Place, fenced, replies[1]), nil
}

// Find is FindOn in the row's database, which may be missing too.
func (k *Keeper) Find(ctx context.Context, row *registry.Row) (c Copy, err error) {
	err = k.engine.WithSession(ctx, row.Place, func(session *engine.Session) (err error) {
		c, err = FindOn(ctx, session, row)
		return err
	})
	return c, k.explainConnection(ctx, row, err)
}

// FindDatabase returns a row's dedicated database as a copy, by the database's own mark.
func (k *Keeper) FindDatabase(ctx context.Context, row *registry.Row) (Copy, error) {
	replies, err := k.engine.Read(ctx, cluster.Place{Server: row.Server},
		sqltext.Stmt("SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = $1", row.Database))
	if err != nil || len(replies[0]) == 0 {
		return Copy{}, err
	}
	return NewCopy(row.Place, row.Schema, replies[0].Value()), nil
}

// explainConnection returns nil for a dedicated database that is missing, and names the owner of one that shuts us out.
func (k *Keeper) explainConnection(ctx context.Context, row *registry.Row, err error) error {
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	switch {
	case !connecting || row.Database == "":
		return err
	case sqlstate.NoDatabase(err):
		return nil
	case sqlstate.Is(err, sqlstate.InsufficientPrivilege):
		if c, _ := k.FindDatabase(ctx, row); c.Exists() {
			return cmp.Or(k.Identity().CheckOwner(c), err)
		}
	}
	return err
}

// CheckDatabase returns the Mismatch behind a failure to connect to a row's dedicated database, or else err.
func (k *Keeper) CheckDatabase(ctx context.Context, row *registry.Row, err error) error {
	return cmp.Or(k.explainConnection(ctx, row, err), err)
}
