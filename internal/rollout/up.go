package rollout

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/task"
)

// Up migrates the tenants that are behind.
func (r *Rollouts) Up(ctx context.Context, o Options) (Report, error) {
	g := policy.Goal{Lane: policy.WorkerLane, Background: true, To: o.To, Suspended: o.Suspended}
	run, err := r.newRun(ctx, o, g)
	if err != nil {
		return Report{}, err
	}
	if o.DryRun {
		return run.preview(ctx)
	}
	return run.finish(ctx, r.Core.WhileRollingOut(ctx, run.up))
}

func (r *run) up(ctx context.Context) error {
	if !r.wholeFleet() {
		rows, err := r.Registry.UnitsOf(ctx, r.Tenants)
		if err != nil {
			return err
		}
		return r.each(ctx, rows)
	}
	if err := r.all(ctx); err != nil || r.To > 0 {
		return err
	}
	return r.MigrateSpares(ctx)
}

// all migrates what the picker hands out, and outlasts transient errors.
func (r *run) all(ctx context.Context) error {
	if r.Progress != nil {
		defer r.keepCounting(ctx)()
	}
	picker := r.NewPicker(r.goal, 100*time.Millisecond)
	picker.After, picker.Groups = r.count, true
	reapedBy := time.Now().Add(5 * r.Monitor.Interval())
	failingSince := time.Now()
	for tries := 0; ; tries++ {
		heldByTheDead := r.heldByTheDead()
		err := picker.Work(ctx, r.Workers)
		if errors.Is(err, errs.ErrNothingToDo) {
			if !heldByTheDead || time.Now().After(reapedBy) || task.Sleep(ctx, r.Monitor.Interval()/4) != nil {
				return nil
			}
			continue
		}
		if ctx.Err() != nil || errors.Is(err, errs.ErrClosed) {
			return err
		}
		if picker.pickedAt.After(failingSince) {
			tries = 0
			failingSince = time.Now()
		}
		if !engine.Transient(err) || time.Since(failingSince) > task.Patience {
			return cmp.Or(ctx.Err(), err)
		}
		if err := task.Sleep(ctx, task.Backoff(tries, 100*time.Millisecond, 2*time.Second)); err != nil {
			return err
		}
	}
}

// heldByTheDead reports a contract file that waits only for instances that are
// about to be removed, which takes this one a few heartbeats.
func (r *run) heldByTheDead() bool {
	alive := func(i registry.Instance) bool { return i.Overdue < 0 }
	return slices.ContainsFunc(r.Plan.Contracts(), func(f *source.File) bool {
		builds := r.Monitor.Last().Lacking(f)
		return len(builds) > 0 && !slices.ContainsFunc(builds, alive)
	})
}

// keepCounting takes in what other instances have done, now and until stop is called.
func (r *run) keepCounting(ctx context.Context) (stop func()) {
	r.recount(ctx)
	ctx, cancel := context.WithCancel(ctx)
	var counter sync.WaitGroup
	counter.Go(func() {
		for task.Sleep(ctx, 2*time.Second) == nil {
			r.recount(ctx)
		}
	})
	return func() {
		cancel()
		counter.Wait()
	}
}

func (r *run) recount(ctx context.Context) {
	want, err := r.wanted(ctx, r.goal)
	if err != nil {
		return
	}
	if n, err := r.Registry.CountWanted(ctx, want); err == nil {
		r.update(func(p *Progress) { p.Remaining = n })
	}
}
