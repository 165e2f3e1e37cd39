package tenantmig

import (
	"context"
	"slices"
	"time"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// The waves of a rollout. Lower numbers go first.
const (
	// CanaryWave goes first, and any failure in it halts the rollout.
	CanaryWave = 0
	// DefaultWave is a new tenant's.
	DefaultWave = 1
)

// Fleet acts on all the tenants. Its controls live in the registry, so they bind
// every instance and survive restarts.
type Fleet struct{ m *Migrator }

// Fleet returns the handle for rollouts.
func (m *Migrator) Fleet() Fleet { return Fleet{m} }

// Policy is how rollouts are paced, and when they halt.
type Policy struct {
	// The breaker trips at MinFailures permanent failures (at first 3) that are
	// also more than FailureRate (at first 0.02) of the tenants tried.
	MinFailures int     `json:"min_failures"`
	FailureRate float64 `json:"failure_rate"`
	// Soak is the wait between the end of one wave and the start of the next.
	Soak time.Duration `json:"soak_ns"`
}

// SetPolicy replaces the policy. [Fleet.Status] shows the present one.
func (f Fleet) SetPolicy(ctx context.Context, p Policy) error {
	if p.MinFailures < 1 || p.MinFailures > 1e9 || !(p.FailureRate >= 0 && p.FailureRate <= 1) || p.Soak < 0 {
		return refusef("a policy needs at least 1 failure, a rate from 0 to 1, and a soak time that is not negative")
	}
	return f.m.controlsSet(ctx, f.m.registry.SetPolicy(ctx, registry.Policy(p)))
}

// controlsSet makes this instance see its own change at once.
func (m *Migrator) controlsSet(ctx context.Context, err error) error {
	if err == nil {
		_, err = m.presence.refresh(ctx)
	}
	return err
}

// Pause stops all migration of the given tenants, or of the fleet, on requests
// too. Running files finish. Tenants at or above MinVersion are still served.
func (f Fleet) Pause(ctx context.Context, ids ...string) error {
	if len(ids) > 0 {
		return f.setPaused(ctx, ids, true)
	}
	return f.m.controlsSet(ctx, f.m.registry.Pause(ctx, "by an operator"))
}

// Resume lifts the pause of the given tenants. Without any, it lifts every pause
// and the breaker's halt, and earlier failures no longer count.
func (f Fleet) Resume(ctx context.Context, ids ...string) error {
	if len(ids) > 0 {
		return f.setPaused(ctx, ids, false)
	}
	defer f.m.cache.forgetAll()
	return f.m.controlsSet(ctx, f.m.registry.Resume(ctx))
}

func (f Fleet) setPaused(ctx context.Context, ids []string, paused bool) error {
	rows, err := f.m.ownUnits(ctx, ids)
	for i := 0; i < len(rows) && err == nil; i++ {
		err = f.m.registry.SetPaused(ctx, rows[i].ID, paused)
		f.m.cache.forget(rows[i].ID)
	}
	return err
}

// get reads a tenant's row.
func (m *Migrator) get(ctx context.Context, id string) (*registry.Row, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	row, err := m.registry.Get(ctx, id)
	if err != nil {
		return nil, tenantError(id, err)
	}
	return row, nil
}

// units reads the rows that migrate for the given tenants, each once.
func (m *Migrator) units(ctx context.Context, ids []string) ([]*registry.Row, error) {
	var units []*registry.Row
	for _, id := range ids {
		row, err := m.get(ctx, id)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(units, func(u *registry.Row) bool { return u.ID == row.Unit().ID }) {
			units = append(units, row.Unit())
		}
	}
	return units, nil
}

// ownUnits is units for work that must touch no other tenant.
func (m *Migrator) ownUnits(ctx context.Context, ids []string) ([]*registry.Row, error) {
	units, err := m.units(ctx, ids)
	if err == nil && slices.ContainsFunc(units, func(u *registry.Row) bool { return u.ID == registry.SharedID }) {
		return nil, refusef("a tenant in shared tables has no schema of its own, so this would affect the others there")
	}
	return units, err
}

// Retry makes the given failed tenants, or all, eligible again, and returns
// those that were failed. Their next request, Run or Up migrates them.
func (f Fleet) Retry(ctx context.Context, ids ...string) ([]string, error) {
	units, err := f.m.units(ctx, ids)
	if err != nil {
		return nil, err
	}
	var unitIDs []string
	for _, unit := range units {
		unitIDs = append(unitIDs, unit.ID)
	}
	retried, err := f.m.registry.Retry(ctx, unitIDs)
	for _, id := range slices.Concat(retried, ids) {
		f.m.cache.drop(id)
	}
	return retried, err
}

// RetryAt is Retry for a NO TRANSACTION file that was left half applied. The
// caller, having looked at the schema, names the statement to go on from.
func (f Fleet) RetryAt(ctx context.Context, id string, statement int) error {
	m := f.m
	if m.plan == nil {
		return errNoMigrations
	}
	row, err := m.get(ctx, id)
	if err != nil {
		return err
	}
	defer m.cache.drop(id)
	return m.maintain(ctx, row.Unit(), func(ctx context.Context, c *claim) error {
		file, down, ok := c.history.Interrupted(m.plan)
		if !ok {
			return stopped{refusef("tenant %q has no half-applied file; a plain retry will do", id)}
		}
		if err := c.session.ResumeAt(ctx, m.job(c, file, down), statement); err != nil {
			return stopped{refusef("%w", err)}
		}
		return nil
	})
}

// Reached reports whether every tenant that is served has the given version, and
// all before it. Suspended tenants do not count. The answer may be a second or
// two old, and is cheap enough to ask for on each request.
func (f Fleet) Reached(ctx context.Context, version int64) (bool, error) {
	m := f.m
	return m.recent.reached.get(ctx, version, time.Second, func(ctx context.Context) (bool, error) {
		sets, err := m.registry.SetsInUse(ctx)
		if err != nil {
			return false, err
		}
		var short []int64
		for _, set := range sets {
			lacks := func(f *source.File) bool { return !set.Has(source.Common, f.Version) }
			if set.HasTrack(source.Common) && (set.Max(source.Common) < version || m.plan != nil && slices.ContainsFunc(m.plan.UpTo(version), lacks)) {
				short = append(short, set.ID())
			}
		}
		if len(short) == 0 {
			return true, nil
		}
		behind, err := m.registry.AnyServed(ctx, short)
		return !behind && err == nil, err
	})
}
