package provision

import (
	"context"
	"errors"
	"slices"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// KeepSpares tops up the spares, one at a time, so that each can be taken as soon as it is ready.
func (p *Provisioner) KeepSpares(ctx context.Context) error {
	for {
		if err := p.MigrateSpares(ctx); err != nil {
			return err
		}
		g, ok := p.spareGoal()
		if !ok || g.Held(p.Plan, nil, p.Monitor.Last()) != nil {
			return nil
		}
		row := p.NewRow("", registry.OwnSchema)
		row.ID = " spare " + row.Schema
		row.Status = registry.Spare
		if err := p.place(ctx, row, ""); err != nil {
			return errs.Ignore(err, registry.ErrEnough, errs.ErrRefused)
		}
	}
}

// spareGoal stops before the first file whose result may depend on the tenant's
// ID. Create applies the rest. It is false if that leaves a spare no file at all.
func (p *Provisioner) spareGoal() (policy.Goal, bool) {
	g := policy.Goal{Lane: policy.WorkerLane, Background: true, Anonymous: true}
	if limit := p.spareLimit.Load(); limit > 0 {
		g.To = limit - 1
		if g.To == 0 {
			return g, false
		}
	}
	return g, len(g.Files(p.Plan, source.EmptySet(source.Common), p.Monitor.Last())) > 0
}

// MigrateSpares brings the spares along with the fleet.
func (p *Provisioner) MigrateSpares(ctx context.Context) error {
	spares, err := p.Registry.WithStatus(ctx, registry.Spare)
	if err != nil {
		return err
	}
	for _, row := range spares {
		g, ok := p.spareGoal()
		if !ok || !slices.Contains(p.Cluster.Up(ctx), row.Server) {
			continue
		}
		if errors.Is(p.Core.Permits(row, g, p.Monitor.Last()), errs.ErrNothingToDo) {
			continue
		}
		done := make(chan error, 1)
		if !p.Life.Go(func() { done <- p.Core.Attempt(row, g) }) {
			return errs.ErrClosed
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-done:
			// Any other error is in the spare's row, and no tenant waits for it.
			if stop, ok := errors.AsType[policy.NeedsTenant](err); ok {
				p.spareLimit.Store(stop.File.Version)
			}
		}
	}
	return nil
}
