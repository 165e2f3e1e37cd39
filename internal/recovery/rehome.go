package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// rehoming gives this registry the data of a fleet, wherever the URLs now lead.
//
// It never takes from a home that is still in use what lies where that home left it.
// Otherwise a staging copy that followed an error's advice would take production's tenants.
type rehoming struct {
	fleet string
	id    owner.Identity
	// addresses has every server, and moved names those that the registry knows at another.
	addresses map[string]cluster.Address
	moved     []string
	// inUse says, for each old home that has been looked for, why it is not to be taken from. That is nil if it may be.
	inUse map[owner.Owner]error
	// copies counts those to take, as far as is known without entering a dedicated database.
	copies int
}

// planRehoming changes nothing. It refuses unless every server answers and has its tenants.
func (g *Guard) planRehoming(ctx context.Context, fleet string) (*rehoming, error) {
	r := &rehoming{
		fleet: fleet, id: g.Owners.Identity(), addresses: map[string]cluster.Address{}, inUse: map[owner.Owner]error{},
	}
	recorded, err := g.Registry.Servers(ctx)
	if err = errs.Ignore(err, registry.ErrNotInstalled); err != nil {
		return nil, err
	}
	for name := range recorded {
		if rows, _ := g.Registry.BuiltOn(ctx, name); len(rows) > 0 && !slices.Contains(g.Cluster.Names(), name) {
			_, err := g.Cluster.Server(name)
			return nil, errs.Refusef("every server with tenants is needed: %w", err)
		}
	}
	var all []owner.Copy
	for _, name := range g.Cluster.Names() {
		server, _ := g.Cluster.Server(name)
		address, copies, err := listUnverified(ctx, server)
		if err != nil {
			return nil, errs.Refusef("every server is needed, and %q does not answer: %w", name, err)
		}
		r.addresses[name] = address
		all = append(all, copies...)
		if known, ok := recorded[name]; name == cluster.HomeServer || ok && known.Address == address {
			continue
		}
		if err := g.checkTenantsAreThere(ctx, server); err != nil {
			return nil, err
		}
		r.moved = append(r.moved, name)
	}
	return r, g.countTakeable(ctx, r, all)
}

// countTakeable refuses a rehoming that has the wrong fleet, or that could take nothing but is needed.
func (g *Guard) countTakeable(ctx context.Context, r *rehoming, copies []owner.Copy) error {
	known := r.fleet == r.id.Fleet
	refusal := g.whyNotFromOriginal(ctx, r)
	for _, c := range copies {
		if c.Mark == nil || c.Mark.Fleet != r.fleet {
			continue
		}
		known = true
		if r.id.Owns(c) {
			continue
		}
		why := g.whyNotTake(ctx, r, c)
		switch {
		case why == nil:
			r.copies++
		case slices.Contains(r.moved, c.Server) && c.Database == "":
			return errs.Refusef("server %q: %w", c.Server, why)
		default:
			refusal = why
		}
	}
	switch {
	case !known:
		return errs.Refusef("no data here is of fleet %q; "+
			"give the ID that the error or `tenantmig status` named", r.fleet)
	case refusal != nil && r.copies == 0 && len(r.moved) == 0:
		return errs.Refusef("%w", refusal)
	}
	return nil
}

// whyNotFromOriginal is for data that has no mark, and so is the home's that the registry was written for.
func (g *Guard) whyNotFromOriginal(ctx context.Context, r *rehoming) error {
	if r.id.Original == r.id.Home {
		return nil
	}
	original := r.id.Owner
	original.Home = r.id.Original
	return g.whyInUse(ctx, r, original)
}

func (g *Guard) whyNotTake(ctx context.Context, r *rehoming, c owner.Copy) error {
	here := r.addresses[c.Server]
	if c.Database != "" {
		here.Database = c.Database
	}
	if here != c.Mark.In {
		return nil // it is a copy, and its old owner does not know of it
	}
	return g.whyInUse(ctx, r, c.Mark.Owner)
}

// whyInUse looks on every server for a home's database, and for its instances.
func (g *Guard) whyInUse(ctx context.Context, r *rehoming, old owner.Owner) error {
	if why, ok := r.inUse[old]; ok {
		return why
	}
	var why error
	for _, name := range g.Cluster.Names() {
		server, _ := g.Cluster.Server(name)
		var connected, open bool
		err := server.Control().QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = $1),
			EXISTS (SELECT FROM pg_database WHERE datname = $2 AND datallowconn)`,
			cluster.ControlName(label(old)), old.Home.Database).Scan(&connected, &open)
		switch {
		case err != nil:
			return err
		case connected:
			why = fmt.Errorf("the data belongs to %s, and an instance of that is connected to server %q", old, name)
		case open && r.addresses[name].System == old.Home.System && why == nil:
			why = fmt.Errorf("the data belongs to %s, and that database is still there; if it is out of use for good, "+
				"first drop it, or close it with ALTER DATABASE ... ALLOW_CONNECTIONS false", old)
		}
	}
	r.inUse[old] = why
	return why
}

// rehome carries out a plan, and returns how many servers and copies it gave the registry. It can be repeated.
func (g *Guard) rehome(ctx context.Context, r *rehoming, dryRun bool) (int, error) {
	if dryRun {
		return len(r.moved) + r.copies, nil
	}
	for _, name := range r.moved {
		if err := g.Registry.MoveServer(ctx, name, r.addresses[name]); err != nil {
			return 0, err
		}
		server, _ := g.Cluster.Server(name)
		server.Reverify()
	}
	if g.whyNotFromOriginal(ctx, r) == nil {
		if err := g.Registry.MoveServer(ctx, cluster.HomeServer, r.id.Home); err != nil {
			return 0, err
		}
	}
	id, err := g.Owners.Identify(ctx)
	if err != nil {
		return 0, err
	}
	r.id = id
	s, err := g.survey(ctx, search{thorough: true})
	if err != nil {
		return 0, err
	}
	taken := len(r.moved)
	var faults []error
	for _, c := range s.copies {
		if c.Mark == nil || c.Mark.Fleet != r.fleet || id.Owns(c) || g.whyNotTake(ctx, r, c) != nil {
			continue
		}
		if err := g.take(ctx, r, c); err != nil {
			faults = append(faults, fmt.Errorf("rehome %s: %w", c.Label(), err))
		} else {
			taken++
		}
	}
	return taken, errors.Join(faults...)
}

// take writes this registry into a copy's mark.
func (g *Guard) take(ctx context.Context, r *rehoming, c owner.Copy) error {
	copies := []owner.Copy{c}
	var err error
	if c.Database != "" {
		// The survey does not enter another's database.
		if copies, err = g.schemasIn(ctx, c.Place); err != nil {
			return err
		}
	}
	in, err := g.Owners.Address(ctx, c.Place)
	if err != nil {
		return err
	}
	return g.Engine.WithSession(ctx, c.Place, func(session *engine.Session) error {
		for _, c := range copies {
			if c.Mark == nil || c.Mark.Fleet != r.fleet {
				continue
			}
			mark := *c.Mark
			mark.Owner, mark.In = r.id.Owner, in
			if err := owner.Write(ctx, session, c, mark); err != nil {
				return err
			}
		}
		return nil
	})
}
