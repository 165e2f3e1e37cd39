package recovery

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// answerWithin is how long a server has to answer before the others go on without it.
const answerWithin = 3 * time.Second

// wrongServer is a URL that leads to another database than its name stands
// for. It counts as down, so that nothing waits for it or is placed on it.
type wrongServer struct{ reason string }

func (w wrongServer) Error() string { return w.reason }

func (w wrongServer) Is(target error) bool {
	return target == cluster.ErrDown || target == errs.ErrRefused
}

// VerifyServer refuses a further server that is not the one that the registry knows by its name.
func (g *Guard) VerifyServer(ctx context.Context, server *cluster.Server) error {
	err := g.verifyServer(ctx, server)
	if _, wrong := errors.AsType[wrongServer](err); wrong || err == nil {
		return err
	}
	return fmt.Errorf("%w: server %q could not be identified: %w", cluster.ErrDown, server.Name(), err)
}

func (g *Guard) verifyServer(ctx context.Context, server *cluster.Server) error {
	name := server.Name()
	address, err := server.Address(ctx)
	if err != nil {
		return err
	}
	servers, err := g.Registry.Servers(ctx)
	if err = errs.Ignore(err, registry.ErrNotInstalled); err != nil {
		return err
	}
	if recorded, ok := servers[name]; ok {
		if recorded.Address == address {
			return nil
		}
		origin, err := g.Registry.Origin(ctx)
		if err != nil {
			return err
		}
		return wrongServer{fmt.Sprintf("the URL of server %q leads to %s, but that name stands for %s; "+
			"check that server's URL or, if its data has been moved there for good, "+
			"run `tenantmig repair --rehome %s`",
			name, address, recorded.Address, origin.Fleet)}
	}
	if err := g.checkTenantsAreThere(ctx, server); err != nil || !g.writing.Load() {
		return err
	}
	return g.Registry.AddServer(ctx, name, address)
}

// checkTenantsAreThere refuses a server that has none of the tenants that the registry says it has.
func (g *Guard) checkTenantsAreThere(ctx context.Context, server *cluster.Server) error {
	rows, err := g.Registry.BuiltOn(ctx, server.Name())
	if err != nil || len(rows) == 0 {
		return errs.Ignore(err, registry.ErrNotInstalled)
	}
	var schemas, databases []string
	for _, row := range rows {
		if row.Database == "" {
			schemas = append(schemas, row.Schema)
		} else {
			databases = append(databases, row.Database)
		}
	}
	// Every database of a server sees its dedicated ones, so those say nothing of a shared one that has schemas.
	if len(schemas) > 0 {
		databases = nil
	}
	var found bool
	err = server.Control().QueryRow(ctx, sqltext.Stmt(`SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = ANY ($1))
		OR EXISTS (SELECT FROM pg_database WHERE datname = ANY ($2))`,
		sqltext.Array(schemas), sqltext.Array(databases)).SQL).Scan(&found)
	if err != nil || found {
		return err
	}
	return wrongServer{fmt.Sprintf("the URL of server %q leads to a database that has none of its tenants, "+
		"such as %q; check that server's URL, or restore them there", server.Name(), rows[0].ID)}
}

// RecordServers has the registry remember what each new name stands for, if it answers.
func (g *Guard) RecordServers(ctx context.Context) error {
	recorded, err := g.Registry.Servers(ctx)
	if err != nil {
		return errs.Ignore(err, registry.ErrNotInstalled)
	}
	g.eachServer(ctx, func(ctx context.Context, server *cluster.Server) {
		if _, ok := recorded[server.Name()]; !ok {
			server.Reverify()
			_ = g.Cluster.Check(ctx, server.Name())
		}
	})
	return nil
}

// eachServer calls f for all the servers at once.
func (g *Guard) eachServer(ctx context.Context, f func(context.Context, *cluster.Server)) {
	var all sync.WaitGroup
	for _, name := range g.Cluster.Names() {
		server, _ := g.Cluster.Server(name)
		all.Go(func() { f(ctx, server) })
	}
	all.Wait()
}

// wrongServers returns a notice for each server whose URL is wrong.
func (g *Guard) wrongServers(ctx context.Context) []registry.Notice {
	var mu sync.Mutex
	var wrong []registry.Notice
	g.eachServer(ctx, func(ctx context.Context, server *cluster.Server) {
		name := server.Name()
		if refusal, ok := errors.AsType[wrongServer](g.Cluster.Check(ctx, name)); ok {
			mu.Lock()
			defer mu.Unlock()
			wrong = append(wrong, registry.Notice{Server: name, Name: "server " + name, Reason: refusal.reason})
		}
	})
	slices.SortFunc(wrong, compareNotices)
	return wrong
}

func compareNotices(a, b registry.Notice) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Reason, b.Reason))
}

// label is a short name for a registry's home.
func label(o owner.Owner) string {
	sum := sha256.Sum256([]byte(o.Home.System + "\x00" + o.Home.Database + "\x00" + o.Registry))
	return fmt.Sprintf("%x", sum[:8])
}
