// Package provision enters new tenants in the registry, chooses where they live, and keeps spares for them.
package provision

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"github.com/tenantmig/tenantmig/internal/audit"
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
	Auditor  *audit.Auditor
	Layout   schema.Layout
	// Spares, MaxSchemas and TenantRoles are the settings of those names.
	Spares, MaxSchemas int
	TenantRoles        bool

	// SpareTaken is raised when a tenant has taken a spare.
	SpareTaken task.Signal
	// spareLimit is the version that spares stop at, once a Go migration has asked for its tenant.
	spareLimit atomic.Int64
	needs      needsCache
}

// Options says what kind of tenant to create. An empty Isolation or Server leaves the choice open.
type Options struct {
	Isolation registry.Isolation
	Server    string
	Plan      string
	Canary    bool
	Extras    []string
	Exclusive bool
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
	isNew := err == nil
	if err != nil && (o.Exclusive || !errors.Is(err, errs.ErrExists)) {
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
	goal := signUp
	goal.InOrder = isNew && row.Host == nil // it may be a spare that is behind
	err = p.Core.Complete(ctx, row.Unit(), goal)
	if isNew && errors.Is(err, errs.ErrPaused) {
		return nil, p.withdraw(ctx, row, err)
	}
	return row, err
}

// register enters the tenant in the registry and returns its row. If it was there, that comes with errs.ErrExists.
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
		return existing, cmp.Or(err, errs.ErrExists)
	}
	if err := p.Auditor.Admit(ctx); err != nil {
		return nil, err
	}
	controls, err := p.controls(ctx)
	if err != nil {
		return nil, err
	}
	switch row.Isolation {
	case registry.SharedTables:
		err = p.joinSharedTables(ctx, row, controls)
	case registry.OwnSchema:
		var taken *registry.Row
		if taken, err = p.takeSpare(ctx, row, o.Server, controls); !errors.Is(err, errs.ErrNotFound) {
			return taken, err
		}
		fallthrough
	default:
		if err = p.checkPause(row, controls); err == nil {
			err = p.place(ctx, row, o.Server)
		}
	}
	if err != nil && !errors.Is(err, errs.ErrExists) {
		return nil, err
	}
	entered, getErr := p.Registry.Get(ctx, id)
	if getErr != nil {
		return nil, getErr
	}
	// Each try has a schema name of its own, so that tells who won a race.
	if entered.Schema != row.Schema {
		return entered, errs.ErrExists
	}
	return entered, err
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
