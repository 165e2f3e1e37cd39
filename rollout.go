package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

const defaultWorkers = 4

// Rollout narrows a run of [Fleet.Up] or [Fleet.Down].
type Rollout struct {
	// To is the version to end at. For Up, 0 means the latest.
	To int64
	// Workers is how many tenants are migrated at once. Default 4, at most half of Config.MaxConns.
	Workers int
	// Tenants limits the run to these, whatever their waves.
	Tenants []string
	// Suspended makes Up include suspended tenants. Down always does.
	Suspended bool
	// DryRun only fills in Report.Planned.
	DryRun bool
	// Progress, if set, is called as tenants finish, one call at a time.
	Progress func(Progress)
}

// Progress counts the tenants of a run.
type Progress struct {
	// Migrated and Failed count this run's own. Other instances may do the rest.
	Migrated  int `json:"migrated"`
	Failed    int `json:"failed"`
	Remaining int `json:"remaining"`
}

// Report is the result of a run. It is valid beside an error too.
type Report struct {
	Progress
	// Planned is what a dry run would do, in order.
	Planned []Planned `json:"planned,omitempty"`
	// Failures groups the failed tenants of the whole fleet.
	Failures []FailureGroup `json:"failures,omitempty"`
	// Held says why files or tenants were left for later.
	Held []string `json:"held,omitempty"`
}

// Planned is the files that a run would apply to one tenant, or roll back.
type Planned struct {
	Tenant string   `json:"tenant"`
	Wave   int      `json:"wave"`
	Files  []string `json:"files"`
}

// run is one call of Up or Down.
type run struct {
	m *Migrator
	Rollout
	goal goal

	mu       sync.Mutex
	progress Progress
	ended    bool
	// errs holds the last error of each tenant that the run could not finish.
	errs map[string]error
}

func (m *Migrator) newRun(ctx context.Context, r Rollout, g goal) (*run, error) {
	r.Workers = cmp.Or(r.Workers, defaultWorkers)
	switch {
	case m.plan == nil:
		return nil, errNoMigrations
	case r.Workers < 1 || r.Workers > m.config.MaxConns/2:
		return nil, refusef("%d workers: give from 1 to %d, or raise Config.MaxConns to twice their number", r.Workers, m.config.MaxConns/2)
	case r.To != 0 && m.plan.File(source.Common, r.To) == nil:
		return nil, refusef("there is no migration with version %d; the latest is %d", r.To, m.plan.Set().Max(source.Common))
	}
	_, err := m.presence.refresh(ctx)
	return &run{m: m, Rollout: r, goal: g, errs: map[string]error{}}, err
}

// held returns the control that stops the whole run, or nil.
func (r *run) held(controls *registry.Controls) error {
	if r.goal.down && len(r.Tenants) > 0 {
		return nil // it rests on the tenants' own pauses
	}
	return r.goal.held(r.m.plan, nil, controls)
}

// update changes the progress and reports it.
func (r *run) update(change func(*Progress)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if change(&r.progress); r.Progress != nil && !r.ended {
		r.Progress(r.progress)
	}
}

// note counts the result of one attempt on a tenant.
func (r *run) note(id string, err error) {
	r.update(func(p *Progress) {
		delete(r.errs, id)
		switch {
		case err == nil:
			p.Migrated++
		case errors.Is(err, errNothingToDo), errors.Is(err, ErrNotFound):
		case errors.Is(err, ErrMigrationFailed) && !mayPass(err):
			p.Failed++
			r.errs[id] = err
		default:
			r.errs[id] = err
			return
		}
		p.Remaining = max(0, p.Remaining-1)
	})
}

// each takes the given rows to the goal. It returns only an error that concerns the whole run.
func (r *run) each(ctx context.Context, rows []*registry.Row) error {
	r.update(func(p *Progress) { p.Remaining = len(rows) })
	workers, running := errgroup.WithContext(ctx)
	workers.SetLimit(r.Workers)
	for _, row := range rows {
		workers.Go(func() error {
			if err := cmp.Or(running.Err(), r.held(r.m.presence.last())); err != nil {
				return err
			}
			before := row.Set.ID()
			err := r.m.complete(running, row, r.goal)
			if err == nil && row.Set.ID() == before {
				err = errNothingToDo
			}
			r.m.cache.forget(row.ID)
			r.note(row.ID, err)
			return nil
		})
	}
	return cmp.Or(workers.Wait(), ctx.Err())
}

// behind returns the rows of the run's scope that are not at its goal, in order.
func (r *run) behind(ctx context.Context) ([]*registry.Row, error) {
	m := r.m
	if len(r.Tenants) > 0 {
		rows, err := m.units(ctx, r.Tenants)
		return slices.DeleteFunc(rows, func(row *registry.Row) bool { return len(r.goal.files(m.plan, row.Set, m.presence.last())) == 0 }), err
	}
	want, err := m.wanted(ctx, r.goal)
	if err != nil || len(want.Sets) == 0 {
		return nil, err
	}
	if r.goal.down {
		want.Statuses = append(want.Statuses, registry.Spare)
	}
	return m.registry.Behind(ctx, want)
}

func (r *run) preview(ctx context.Context) (Report, error) {
	rows, err := r.behind(ctx)
	if err != nil {
		return Report{}, err
	}
	var report Report
	controls := r.m.presence.last()
	for _, row := range rows {
		files := r.goal.files(r.m.plan, row.Set, controls)
		if !r.goal.down && (row.Paused || row.Moving || failedFor(row, files)) {
			continue
		}
		planned := Planned{Tenant: row.ID, Wave: row.Wave}
		for _, f := range files {
			planned.Files = append(planned.Files, f.Name)
		}
		report.Planned = append(report.Planned, planned)
	}
	report.Remaining = len(report.Planned)
	if held := r.goal.held(r.m.plan, nil, controls); held != nil && !r.goal.down {
		report.Held = append(report.Held, held.Error())
	}
	return report, r.m.explainLeftovers(ctx, &report)
}

// finish makes the report from what the registry now says. cause is why the run ended early, or nil.
func (r *run) finish(ctx context.Context, cause error) (Report, error) {
	ctx, cancel := engine.Detach(ctx)
	defer cancel()
	// Workers that were left running must not call Progress once the run has returned.
	r.mu.Lock()
	report, errs := Report{Progress: r.progress}, maps.Clone(r.errs)
	r.ended = true
	r.mu.Unlock()
	controls, err := r.m.presence.refresh(ctx)
	if err != nil {
		return report, cmp.Or(cause, err)
	}
	rows, err := r.behind(ctx)
	if err = errors.Join(err, r.m.explainLeftovers(ctx, &report)); err != nil {
		return report, cmp.Or(cause, err)
	}
	report.Remaining = len(rows)
	if len(rows) == 0 || cause != nil {
		return report, cause
	}
	if held := r.held(controls); held != nil {
		return report, held
	}
	var stuck []error
	skipped := 0
	for _, row := range rows {
		why := cmp.Or(r.goal.permits(r.m.plan, row, controls), r.m.cluster.Check(ctx, row.Server), errs[row.ID])
		if len(r.Tenants) == 0 && !r.goal.down && (why == nil || row.Paused || row.Moving) {
			skipped++
		} else {
			stuck = append(stuck, tenantError(row.ID, cmp.Or(why, ErrMigrating)))
		}
	}
	if skipped > 0 {
		report.Held = append(report.Held, fmt.Sprintf("%d tenants were passed by, as they are paused, moving or new", skipped))
	}
	if len(stuck) == 0 {
		return report, nil
	}
	return report, fmt.Errorf("%d left behind; the first is %w", len(stuck), stuck[0])
}

func (m *Migrator) explainLeftovers(ctx context.Context, report *Report) error {
	sets, err := m.registry.SetsInUse(ctx)
	if err != nil {
		return err
	}
	for _, hold := range m.contractHolds(sets, m.presence.last()) {
		report.Held = append(report.Held, hold.String())
	}
	report.Failures, err = m.failureGroups(ctx)
	return err
}

// rollingOut runs f while moves are kept from starting.
func (m *Migrator) rollingOut(ctx context.Context, f func(context.Context) error) error {
	return m.life.do(ctx, func(ctx context.Context) error {
		if err := m.presence.start(ctx, nil); err != nil {
			return err
		}
		// The lock is a courtesy to moves, which the tenant's own row protects. So it
		// is kept beside the work, and losing it to a restart does not end the work.
		keeping, stop := context.WithCancel(ctx)
		var keeper sync.WaitGroup
		defer keeper.Wait()
		defer stop()
		keeper.Go(func() {
			for ; keeping.Err() == nil; _ = sleep(keeping, 100*time.Millisecond, nil) {
				_ = m.holding(keeping, m.rolloutLock().tryShared(), func(ctx context.Context) error { <-ctx.Done(); return nil })
			}
		})
		return f(ctx)
	})
}

func (m *Migrator) rolloutLock() advisoryLock { return lockOf("rollout", m.config.RegistrySchema) }
