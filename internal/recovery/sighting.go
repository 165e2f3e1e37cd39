package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// sighting is what shows that an old owner is still in use. Each error is a reason not to take from it.
type sighting struct {
	// connected is by the server that one of its instances is connected to.
	connected map[string]error
	// inUse is set for a sign of any kind. heir is set if its registry is now on
	// another system, under its old name, as after a pg_upgrade of a server that also holds a copy.
	inUse, heir error
}

// whyNotFromOriginal is for data that has no mark, and so is the home's that the registry was written for.
func (g *Guard) whyNotFromOriginal(ctx context.Context, r *rehoming) error {
	if r.id.Original == r.id.Home {
		return nil
	}
	original := r.id.Owner
	original.Home = r.id.Original
	seen, err := g.lookFor(ctx, r, original)
	return cmp.Or(err, seen.inUse)
}

func (g *Guard) whyNotTake(ctx context.Context, r *rehoming, c owner.Copy) error {
	here := r.addressOf(c)
	if r.id.Owns(c) || here.Database != c.Mark.In.Database && r.addresses[c.Server].System == c.Mark.In.System {
		return nil // in the second case it is a copy beside its original
	}
	seen, err := g.lookFor(ctx, r, c.Mark.Owner)
	if here == c.Mark.In {
		return cmp.Or(err, seen.inUse)
	}
	// It is a copy that its owner does not know of, unless the owner has come along with it.
	return cmp.Or(err, seen.connected[c.Server], seen.heir)
}

// lookFor searches every server for an owner's registry, and for its instances.
func (g *Guard) lookFor(ctx context.Context, r *rehoming, old owner.Owner) (sighting, error) {
	if seen, ok := r.sightings[old]; ok {
		return seen, nil
	}
	seen := sighting{connected: map[string]error{}}
	for _, name := range g.Cluster.Names() {
		server, _ := g.Cluster.Server(name)
		var connected, open bool
		err := server.Control().QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = $1),
			EXISTS (SELECT FROM pg_database WHERE datname = $2 AND datallowconn)`,
			cluster.ControlName(label(old)), old.Home.Database).Scan(&connected, &open)
		if err != nil {
			return seen, err
		}
		if connected {
			seen.connected[name] = fmt.Errorf("the data belongs to %s, "+
				"and an instance of that is connected to server %q", old, name)
			seen.inUse = seen.connected[name]
		}
		if !open {
			continue
		}
		why := g.whyRegistryStands(ctx, r, old, name)
		seen.inUse = cmp.Or(seen.inUse, why)
		if r.addresses[name].System != old.Home.System {
			seen.heir = cmp.Or(seen.heir, why)
		}
	}
	r.sightings[old] = seen
	return seen, nil
}

// whyRegistryStands looks at a server's database that has the name of an old owner's.
func (g *Guard) whyRegistryStands(ctx context.Context, r *rehoming, old owner.Owner, server string) error {
	namesake := cluster.Address{System: r.addresses[server].System, Database: old.Home.Database}
	stillThere := fmt.Errorf("the data belongs to %s, and that database is still on server %q; if it is out of use "+
		"for good, first close it with ALTER DATABASE ... ALLOW_CONNECTIONS false", old, server)
	switch {
	case namesake == r.id.Home && old.Registry == r.id.Registry:
		return nil
	case namesake == r.id.Home:
		stillThere = fmt.Errorf("the data belongs to %s, and that schema is still there; "+
			"if it is out of use for good, first rename it", old)
	case namesake == old.Home:
		return stillThere
	}
	var theirs registry.Origin
	place := cluster.Place{Server: server, Database: namesake.Database}
	err := g.Engine.WithSession(ctx, place, func(session *engine.Session) (err error) {
		session.Discard()
		theirs, err = g.Registry.Named(old.Registry).OriginOn(ctx, session.Pgx())
		return err
	})
	unreadable := err != nil && !errors.Is(err, registry.ErrNotInstalled)
	if theirs.Fleet == old.Fleet || unreadable && namesake == r.id.Home {
		return stillThere
	}
	return nil
}
