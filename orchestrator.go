package tenantmig

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/registry"
)

const (
	// idlePoll is how often an idle orchestrator looks for work that nobody announced.
	idlePoll = 5 * time.Second
	// maxYield keeps a steady stream of cold tenants from starving the orchestrator.
	maxYield = 5 * time.Second
)

// Run is the orchestrator. It migrates, gently, the tenants that no request
// has, keeps the spares topped up, and finishes what dead instances left. Every
// instance may run it; there is no leader. It outlasts database errors, and
// returns only ctx's error, or [ErrClosed].
func (m *Migrator) Run(ctx context.Context) error {
	if m.plan == nil {
		return errNoMigrations
	}
	return m.life.do(ctx, func(ctx context.Context) error {
		if err := m.presence.start(ctx, nil); err != nil {
			return err
		}
		var loops sync.WaitGroup
		loops.Go(func() { m.repeat(ctx, "migrate tenants", idlePoll, &m.presence.changed, m.drain) })
		loops.Go(func() { m.repeat(ctx, "release dead claims", m.config.FreezeTimeout, nil, m.sweepClaims) })
		loops.Go(func() { m.repeat(ctx, "finish moves and deletions", idlePoll, nil, m.finishChores) })
		if m.config.Spares > 0 {
			loops.Go(func() { m.repeat(ctx, "keep spares", idlePoll, &m.recent.spareTaken, m.keepSpares) })
		}
		loops.Wait()
		return ctx.Err()
	})
}

// repeat runs step until ctx ends: every period, and when wake, if any, is raised.
func (m *Migrator) repeat(ctx context.Context, what string, period time.Duration, wake *signal, step func(context.Context) error) {
	for failures := 0; ctx.Err() == nil; {
		var woken <-chan struct{}
		if wake != nil {
			woken = wake.next()
		}
		wait := jitter(period, period/10)
		if err := step(ctx); err != nil && ctx.Err() == nil {
			m.config.Logger.Warn("tenantmig: could not "+what+"; trying again", "error", err)
			wait, woken = backoff(failures, 250*time.Millisecond, period), nil
			failures++
		} else {
			failures = 0
		}
		_ = sleep(ctx, wait, woken)
	}
}

// drain migrates tenants until none is left or a control holds the work.
func (m *Migrator) drain(ctx context.Context) error {
	p := newPicker(m, goal{lane: workerLane, gentle: true}, time.Second)
	err := p.work(ctx, m.config.Workers, func() { m.yield(ctx) }, func(l *landing) {
		// Passing by a tenant that another instance holds put no load on the database.
		if m.config.DelayBetween > 0 && !errors.Is(l.err, errBusy) && !errors.Is(l.err, errNothingToDo) {
			_ = sleep(ctx, jitter(m.config.DelayBetween, m.config.DelayJitter), nil)
		}
	})
	if errors.Is(err, errNothingToDo) || errors.Is(err, ErrPaused) || errors.Is(err, ErrHalted) {
		return nil
	}
	return err
}

// yield waits while requests are migrating their tenants.
func (m *Migrator) yield(ctx context.Context) {
	for start := time.Now(); m.lanes.requests.Load() > 0 && time.Since(start) < maxYield; {
		if sleep(ctx, 20*time.Millisecond, nil) != nil {
			return
		}
	}
}

// sweepClaims releases the claims of dead instances on schemas that this build
// has no reason to migrate, such as one whose rollback was killed.
func (m *Migrator) sweepClaims(ctx context.Context) error {
	rows, err := m.registry.Claimed(ctx, m.config.FreezeTimeout/2)
	for _, row := range rows {
		if !m.inFlight(row.ID) && !row.Fresh && row.Status != registry.Staging {
			// A live claimant holds the lock, and is left alone.
			_ = m.tryMaintain(ctx, row, func(context.Context, *claim) error { return nil })
		}
	}
	return err
}
