package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Down rolls the common migrations back to version r.To, which may be 0. It
// refuses, before it changes anything, if a file in the range has no Down. It
// pauses what it rolls back until [Fleet.Resume], so that no instance applies the
// files again. If it is interrupted, run it again.
func (f Fleet) Down(ctx context.Context, r Rollout) (Report, error) {
	m := f.m
	run, err := m.newRun(ctx, r, goal{lane: workerLane, to: r.To, down: true, suspended: true})
	if err != nil {
		return Report{}, err
	}
	if err := run.checkRollback(ctx); err != nil {
		return Report{}, err
	}
	if r.DryRun {
		return run.preview(ctx)
	}
	err = m.rollingOut(ctx, func(ctx context.Context) (err error) {
		if len(r.Tenants) > 0 {
			err = f.Pause(ctx, r.Tenants...)
		} else {
			err = m.controlsSet(ctx, m.registry.Pause(ctx, fmt.Sprintf("by a rollback to version %d", r.To)))
		}
		if err != nil {
			return err
		}
		rows, err := run.toRollBack(ctx)
		if err != nil {
			return err
		}
		if err := run.each(ctx, rows); err != nil {
			return err
		}
		// A newer build may have applied a file between the first check and the pause.
		if err := run.checkRollback(ctx); err != nil {
			// It is too late for ErrRefused, which promises that nothing was changed.
			return errors.New("the rollback is incomplete: " + err.Error())
		}
		return run.checkHalfApplied(ctx)
	})
	m.recent.reached.clear()
	return run.finish(ctx, err)
}

// checkRollback refuses unless every file above the target can be undone.
func (r *run) checkRollback(ctx context.Context) error {
	var sets []source.Set
	rows, err := r.m.ownUnits(ctx, r.Tenants)
	for _, row := range rows {
		sets = append(sets, row.Set)
	}
	if len(r.Tenants) == 0 {
		sets, err = r.m.registry.SetsInUse(ctx)
	}
	for i := 0; i < len(sets) && err == nil; i++ {
		_, err = rollback(r.m.plan, sets[i], r.To)
	}
	return err
}

// checkHalfApplied names the tenants that keep part of a NO TRANSACTION file,
// which their history does not list and so no Down has undone.
func (r *run) checkHalfApplied(ctx context.Context) error {
	rows, err := (&run{m: r.m, Rollout: Rollout{Tenants: r.Tenants}, goal: goal{suspended: true}}).behind(ctx)
	var ids []string
	for _, row := range rows {
		if err != nil || row.Tidy || unbuilt(row) || !(goal{}).mayResume(r.m.plan, row.Set) {
			continue
		}
		err = r.m.withSession(ctx, row.Place, func(session *engine.Session) error {
			history, err := session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
			if file, _, ok := history.Interrupted(r.m.plan); ok && history.HasEffect() && file.Track == source.Common && file.Version > r.To {
				ids = append(ids, row.ID)
			}
			return err
		})
	}
	if len(ids) > 0 {
		return fmt.Errorf("part of a NO TRANSACTION file is still applied to %q; undo it by hand, run `tenantmig retry TENANT --at 1`, and then roll back again", ids)
	}
	return err
}

// toRollBack returns the rows above the target, and those that may yet get there
// because a file was running when the pause began.
func (r *run) toRollBack(ctx context.Context) ([]*registry.Row, error) {
	if len(r.Tenants) > 0 {
		return r.m.units(ctx, r.Tenants)
	}
	// In this order, a file that commits between the two reads is in one of them.
	running, err := r.m.registry.Claimed(ctx, 0)
	if err != nil {
		return nil, err
	}
	rows, err := r.behind(ctx)
	for _, row := range running {
		if row.Status != registry.Staging && row.ID != registry.GlobalID && !slices.ContainsFunc(rows, func(r *registry.Row) bool { return r.ID == row.ID }) {
			rows = append(rows, row)
		}
	}
	return rows, err
}
