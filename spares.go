package tenantmig

import (
	"context"
	"errors"
	"slices"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// keepSpares tops up the spares, one at a time, so that each can be taken as soon as it is ready.
func (m *Migrator) keepSpares(ctx context.Context) error {
	for {
		if err := m.migrateSpares(ctx); err != nil {
			return err
		}
		g, ok := m.spareGoal()
		if !ok || g.held(m.plan, nil, m.presence.last()) != nil {
			return nil
		}
		row := m.newRow("", "", OwnSchema)
		row.ID, row.Status = " spare "+row.Schema, registry.Spare
		if err := m.place(ctx, row, "", m.config.Spares); errors.Is(err, registry.ErrEnough) || errors.Is(err, ErrRefused) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// spareGoal stops before the first file whose result may depend on the tenant's
// ID. Create applies the rest. It is false if that leaves a spare no file at all.
func (m *Migrator) spareGoal() (goal, bool) {
	g := goal{lane: workerLane, gentle: true, anonymous: true}
	if limit := m.recent.spareLimit.Load(); limit > 0 {
		if g.to = limit - 1; g.to == 0 {
			return g, false
		}
	}
	return g, len(g.files(m.plan, source.EmptySet(source.Common), m.presence.last())) > 0
}

// migrateSpares brings the spares along with the fleet.
func (m *Migrator) migrateSpares(ctx context.Context) error {
	spares, err := m.registry.WithStatus(ctx, registry.Spare)
	for _, row := range spares {
		g, ok := m.spareGoal()
		if !ok || !slices.Contains(m.cluster.Up(ctx), row.Server) || errors.Is(g.permits(m.plan, row, m.presence.last()), errNothingToDo) {
			continue
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case result := <-m.fly(row, g, false):
			// Any other error is in the spare's row, and no tenant waits for it.
			if stop, ok := errors.AsType[needsTenant](landed(result).err); ok {
				m.recent.spareLimit.Store(stop.file.Version)
			}
		}
	}
	return err
}
