package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Up migrates every tenant that is behind, as fast as its workers can, sharing
// the work with any other process that does. It obeys the same controls as Run,
// and returns [ErrHalted], [ErrPaused] or [ErrMigrationFailed] if they or a
// failure leave tenants behind. When ctx ends, running files go on until Close.
func (f Fleet) Up(ctx context.Context, r Rollout) (Report, error) {
	m := f.m
	g := goal{lane: workerLane, gentle: true, to: r.To, suspended: r.Suspended}
	run, err := m.newRun(ctx, r, g)
	if err != nil {
		return Report{}, err
	}
	if r.DryRun {
		return run.preview(ctx)
	}
	err = m.rollingOut(ctx, func(ctx context.Context) error {
		if len(r.Tenants) > 0 {
			rows, err := m.units(ctx, r.Tenants)
			if err != nil {
				return err
			}
			return run.each(ctx, rows)
		}
		if err := run.all(ctx); err != nil || r.To > 0 {
			return err
		}
		return m.migrateSpares(ctx)
	})
	return run.finish(ctx, err)
}

// all migrates what the picker hands out, and outlasts transient errors.
func (r *run) all(ctx context.Context) error {
	m := r.m
	counting, stop := context.WithCancel(ctx)
	var counter sync.WaitGroup
	defer func() { stop(); counter.Wait() }()
	if r.Progress != nil {
		r.recount(ctx)
		counter.Go(func() {
			for sleep(counting, 2*time.Second, nil) == nil {
				r.recount(counting)
			}
		})
	}
	p := newPicker(m, r.goal, 100*time.Millisecond)
	reaped := time.Now().Add(5 * m.presence.interval)
	for tries, since := 0, time.Now(); ; tries++ {
		dying := m.heldByTheDead()
		err := p.work(ctx, r.Workers, func() {}, func(l *landing) { r.note(l.row.ID, l.err) })
		if errors.Is(err, errNothingToDo) && dying && time.Now().Before(reaped) && sleep(ctx, m.presence.interval/4, nil) == nil {
			continue
		}
		if errors.Is(err, errNothingToDo) || ctx.Err() != nil || errors.Is(err, ErrClosed) {
			return ignore(err, errNothingToDo)
		}
		if time.Since(p.pickedAt) < time.Since(since) {
			tries, since = 0, time.Now()
		}
		if !engine.Transient(err) || time.Since(since) > flightPatience || sleep(ctx, backoff(tries, 100*time.Millisecond, 2*time.Second), nil) != nil {
			return cmp.Or(ctx.Err(), err)
		}
	}
}

// heldByTheDead reports a contract file that waits only for instances that are
// about to be removed, which takes this one a few heartbeats.
func (m *Migrator) heldByTheDead() bool {
	return slices.ContainsFunc(m.plan.Contracts(), func(f *source.File) bool {
		builds := lacking(f, m.presence.last())
		return len(builds) > 0 && !slices.ContainsFunc(builds, func(i registry.Instance) bool { return i.Overdue < 0 })
	})
}

// recount takes in what other instances have done.
func (r *run) recount(ctx context.Context) {
	if want, err := r.m.wanted(ctx, r.goal); err == nil {
		if n, err := r.m.registry.CountWanted(ctx, want); err == nil {
			r.update(func(p *Progress) { p.Remaining = n })
		}
	}
}
