// Package provision enters new tenants in the registry, chooses where they live, and keeps spares for them.
package provision

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/heartbeat"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/recovery"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/task"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// Core is what provisioning needs of the library's core.
type Core interface {
	// Complete brings a row to a goal, waiting as long as ctx allows.
	Complete(ctx context.Context, row *registry.Row, g policy.Goal) error
	// Attempt tries that once.
	Attempt(row *registry.Row, g policy.Goal) error
	// Permits returns why a row is not to be migrated for a goal, or nil.
	Permits(row *registry.Row, g policy.Goal, controls *registry.Controls) error
	// Expire drops a tenant from the cache.
	Expire(id string)
}

// Provisioner creates tenants and spares.
type Provisioner struct {
	Core     Core
	Plan     *source.Plan
	Registry *registry.Registry
	Cluster  *cluster.Cluster
	Engine   *engine.Engine
	Monitor  *heartbeat.Monitor
	Life     *task.Lifetime
	Owners   *owner.Keeper
	Guard    *recovery.Guard
	Layout   schema.Layout
	// Spares, MaxSchemas and TenantRoles are the settings of those names.
	Spares, MaxSchemas int
	TenantRoles        bool

	// SpareTaken is raised when a tenant has taken a spare.
	SpareTaken task.Signal
	// spareLimit is the version that spares stop at, once a Go migration has asked for its tenant.
	spareLimit atomic.Int64
}

// Options says what kind of tenant to create. An empty Isolation or Server leaves the choice open.
type Options struct {
	Isolation registry.Isolation
	Server    string
	Plan      string
	Canary    bool
	Extras    []string
}

// Check refuses options that cannot be met.
func (p *Provisioner) Check(o Options) error {
	server := cmp.Or(o.Server, cluster.HomeServer)
	switch o.Isolation {
	case "", registry.OwnSchema, registry.OwnDatabase:
	case registry.SharedTables:
		if len(o.Extras) > 0 || o.Canary || server != cluster.HomeServer {
			return errs.Refusef("tenants in shared tables live on the default server and migrate as one, " +
				"so they take no server, wave or extra set")
		}
	default:
		return errs.Refusef("there is no isolation %q; use %s, %s or %s",
			o.Isolation, registry.OwnSchema, registry.OwnDatabase, registry.SharedTables)
	}
	_, err := p.Cluster.Server(server)
	return cmp.Or(err, registry.CheckPlanName(o.Plan), policy.CheckExtras(p.Plan, o.Extras...))
}

// Create registers a tenant unless it exists, and returns its row once it is migrated.
func (p *Provisioner) Create(ctx context.Context, id string, o Options) (*registry.Row, error) {
	row, err := p.register(ctx, id, o)
	p.Core.Expire(id)
	if err != nil {
		return nil, err
	}
	otherIsolation := o.Isolation != "" && o.Isolation != row.Isolation
	otherServer := o.Server != "" && o.Server != row.Server
	switch {
	case row.Status == registry.Deleting:
		return nil, errs.Refusef("%w: it is being deleted; finish that with `tenantmig delete`", errs.ErrMaintenance)
	case otherIsolation || otherServer:
		return nil, errs.Refusef("it exists, with isolation %q on server %q; use `tenantmig move` to change that",
			row.Isolation, row.Server)
	case row.Status != registry.Active || len(p.Plan.Pending(row.Unit().Set)) == 0:
		return row, nil
	}
	defer p.Core.Expire(id)
	return row, p.Core.Complete(ctx, row.Unit(), policy.Goal{Lane: policy.RequestLane})
}

// register enters the tenant in the registry unless it is there, and returns its row.
func (p *Provisioner) register(ctx context.Context, id string, o Options) (*registry.Row, error) {
	row := p.NewRow(id, cmp.Or(o.Isolation, registry.OwnSchema), o.Extras...)
	row.Plan = o.Plan
	if o.Canary {
		row.Wave = registry.CanaryWave
	}
	// The registry may have forgotten the tenant in a failover that only this read brings to light.
	var existing *registry.Row
	err := p.Guard.Read(ctx, func() (err error) {
		if existing, err = p.Registry.Get(ctx, id); !errors.Is(err, errs.ErrNotFound) {
			return err
		}
		return cmp.Or(p.Guard.CheckAbsent(ctx, id), err)
	})
	if !errors.Is(err, errs.ErrNotFound) {
		return existing, err
	}
	switch row.Isolation {
	case registry.SharedTables:
		err = p.joinSharedTables(ctx, row)
	case registry.OwnSchema:
		var taken *registry.Row
		if taken, err = p.takeSpare(ctx, row, o.Server); !errors.Is(err, errs.ErrNotFound) {
			return taken, err
		}
		fallthrough
	default:
		err = p.place(ctx, row, o.Server)
	}
	if err != nil {
		return nil, err
	}
	return p.Registry.Get(ctx, id)
}

// NewRow describes a schema that is yet to be built, on the default server, and named after id.
func (p *Provisioner) NewRow(id string, isolation registry.Isolation, extras ...string) *registry.Row {
	row := &registry.Row{
		ID:        id,
		Schema:    schema.NewName(id),
		Place:     cluster.Home,
		Isolation: isolation,
		Status:    registry.Active,
		State:     registry.Pending,
		Fresh:     true,
		Wave:      registry.DefaultWave,
		Set:       source.EmptySet(append([]string{source.Common}, extras...)...),
	}
	if isolation == registry.OwnDatabase {
		row.Database = row.Schema
	}
	if isolation == registry.OwnDatabase || p.TenantRoles {
		row.Role = row.Schema
	}
	return row
}

// place enters a row on the named server, or else on the emptiest one that has
// room. It enters a spare only while there are too few.
func (p *Provisioner) place(ctx context.Context, row *registry.Row, server string) error {
	where := registry.Placement{Servers: []string{server}}
	if server == "" {
		where.Servers = p.Cluster.Up(ctx)
		if len(p.Cluster.Names()) > 1 && row.Isolation == registry.OwnSchema {
			where.MaxSchemas = p.MaxSchemas
		}
	} else if err := p.Cluster.Check(ctx, server); err != nil {
		return err
	}
	if row.Status == registry.Spare {
		where.MaxSpares = p.Spares
	}
	err := p.Registry.Place(ctx, row, where)
	if errors.Is(err, registry.ErrFull) {
		return errs.Refusef("every shared database that answers holds %d schemas; "+
			"add a server, raise Config.MaxSchemas, or name a server", where.MaxSchemas)
	}
	return err
}

// joinSharedTables enters a tenant in the shared schema.
func (p *Provisioner) joinSharedTables(ctx context.Context, row *registry.Row) error {
	host, err := p.sharedSchema(ctx)
	if err != nil {
		return err
	}
	row.Host = host
	row.Schema = host.Schema
	row.Role = ""
	row.State = registry.Available
	row.Fresh = false
	wasMember, err := p.Registry.WasMember(ctx, host, row.ID)
	if err != nil {
		return err
	}
	var hasRows bool
	err = p.Engine.WithSession(ctx, cluster.Home, func(session *engine.Session) (err error) {
		rows := p.Layout.SharedRows(row)
		if err = rows.CheckID(ctx, session); err == nil && wasMember {
			hasRows, err = rows.Exist(ctx, session)
		}
		return err
	})
	if errors.Is(err, transfer.ErrUnfitID) {
		return fmt.Errorf("%w: %w", errs.ErrInvalidTenant, err)
	}
	if err != nil {
		return err
	}
	if hasRows {
		// They may be those of a Create that has won the race.
		if _, err := p.Registry.Get(ctx, row.ID); !errors.Is(err, errs.ErrNotFound) {
			return err
		}
		return errs.Refusef("the shared tables hold rows of a deleted tenant with this ID, as after a restore; "+
			"`tenantmig repair --use %s` brings that tenant back, and `tenantmig delete` then removes it again",
			recovery.MemberLabel(host, row.ID))
	}
	if _, err := p.Registry.Insert(ctx, row); err != nil {
		return err
	}
	return p.Registry.ListMembers(ctx, host, row.ID)
}

// sharedSchema returns the row of the shared schema, which the first tenant
// there brings into being. It migrates like a tenant.
func (p *Provisioner) sharedSchema(ctx context.Context) (*registry.Row, error) {
	host := p.NewRow("shared", registry.SharedTables)
	host.ID = registry.SharedID
	host.Status = registry.System
	if _, err := p.Registry.Insert(ctx, host); err != nil {
		return nil, err
	}
	host, err := p.Registry.Get(ctx, registry.SharedID)
	if err != nil {
		return nil, err
	}
	return host, p.Core.Complete(ctx, host, policy.Goal{Lane: policy.RequestLane})
}
