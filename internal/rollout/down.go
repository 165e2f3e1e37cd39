package rollout

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Down pauses tenants, and rolls them back to o.To.
func (r *Rollouts) Down(ctx context.Context, o Options) (Report, error) {
	run, err := r.newRun(ctx, o, policy.Goal{Lane: policy.WorkerLane, To: o.To, Down: true, Suspended: true})
	if err != nil {
		return Report{}, err
	}
	if err := run.checkRollback(ctx); err != nil {
		return Report{}, err
	}
	if o.DryRun {
		return run.preview(ctx)
	}
	return run.finish(ctx, r.Core.WhileRollingOut(ctx, run.down))
}

func (r *run) down(ctx context.Context) error {
	if err := r.pause(ctx); err != nil {
		return err
	}
	rows, err := r.toRollBack(ctx)
	if err != nil {
		return err
	}
	if err := r.each(ctx, rows); err != nil {
		return err
	}
	// A newer build may have applied a file between the first check and the pause.
	if err := r.checkRollback(ctx); err != nil {
		// It is too late for ErrRefused, which promises that nothing was changed.
		return errors.New("the rollback is incomplete: " + err.Error())
	}
	return r.checkHalfApplied(ctx)
}

func (r *run) pause(ctx context.Context) error {
	if r.wholeFleet() {
		return r.PauseFleet(ctx, fmt.Sprintf(registry.RollbackPause, r.To))
	}
	return r.SetPaused(ctx, r.Tenants, true)
}

// checkRollback refuses unless every file above the target can be undone.
func (r *run) checkRollback(ctx context.Context) error {
	sets, err := r.setsInScope(ctx)
	if err != nil {
		return err
	}
	for _, set := range sets {
		if _, err := policy.Rollback(r.Plan, set, r.To); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) setsInScope(ctx context.Context) ([]source.Set, error) {
	if r.wholeFleet() {
		return r.Registry.SetsInUse(ctx)
	}
	rows, err := r.Registry.OwnUnitsOf(ctx, r.Tenants)
	var sets []source.Set
	for _, row := range rows {
		sets = append(sets, row.Set)
	}
	return sets, err
}

// checkHalfApplied names the tenants that keep part of a file,
// which their history does not list and so no Down has undone.
func (r *run) checkHalfApplied(ctx context.Context) error {
	up := policy.Goal{Lane: policy.WorkerLane, Suspended: true}
	rows, err := r.behind(ctx, up)
	if err != nil {
		return err
	}
	var ids []string
	for _, row := range rows {
		if row.NoPartialFile || row.NeedsProvisioning() || !up.MayResume(r.Plan, row.Set) {
			continue
		}
		var history engine.History
		err = r.Engine.WithSession(ctx, row.Place, func(session *engine.Session) (err error) {
			history, err = session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
			return err
		})
		if err != nil {
			break
		}
		if batches := history.Batches(source.Common, r.To); batches != "" {
			return errs.Tenant(row.ID, errors.New(batches+"; then roll back again"))
		}
		file, _, interrupted := history.Interrupted(r.Plan)
		if interrupted && history.HasEffect() && file.Track == source.Common && file.Version > r.To {
			ids = append(ids, row.ID)
		}
	}
	if len(ids) > 0 {
		return fmt.Errorf("part of a file is still applied to %q; "+
			"undo it by hand, run `tenantmig retry TENANT --at 1`, and then roll back again", ids)
	}
	return err
}

// toRollBack returns the rows above the target, and those that may yet get there
// because a file was running when the pause began.
func (r *run) toRollBack(ctx context.Context) ([]*registry.Row, error) {
	if !r.wholeFleet() {
		return r.Registry.UnitsOf(ctx, r.Tenants)
	}
	// In this order, a file that commits between the two reads is in one of them.
	const anyAge = 0
	running, err := r.Registry.Claimed(ctx, anyAge)
	if err != nil {
		return nil, err
	}
	rows, err := r.behind(ctx, r.goal)
	for _, row := range running {
		listed := slices.ContainsFunc(rows, func(other *registry.Row) bool { return other.ID == row.ID })
		if !listed && row.Status != registry.Staging && row.ID != registry.GlobalID {
			rows = append(rows, row)
		}
	}
	return rows, err
}
