package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// flights makes the callers in this process share one migration per schema.
type flights struct {
	group singleflight.Group
	// active holds the lane of each ID in flight, so that a worker can pass it by.
	active sync.Map
}

// landing is the result of a flight, which may have been another caller's.
type landing struct {
	goal goal
	row  registry.Row
	err  error
}

// flightPatience is how long a flight goes on waiting for a tenant. A caller
// that still wants it then starts another.
const flightPatience = 2 * time.Minute

// fly joins the flight for a row, or starts one. The flight is detached from
// the caller, so a client that hangs up cancels nothing, and it ends with Close.
// A patient flight waits out another instance, and transient errors.
func (m *Migrator) fly(row *registry.Row, g goal, patient bool) <-chan singleflight.Result {
	return m.flights.group.DoChan(row.ID, m.flight(*row, g, patient))
}

// flyHere is fly for a worker, which has nothing else to wait for.
func (m *Migrator) flyHere(row *registry.Row, g goal) *landing {
	result, _, _ := m.flights.group.Do(row.ID, m.flight(*row, g, false))
	return result.(*landing)
}

func (m *Migrator) flight(row registry.Row, g goal, patient bool) func() (any, error) {
	return func() (result any, _ error) {
		l := &landing{goal: g, row: row, err: ErrClosed}
		if !m.life.enter() {
			return l, nil
		}
		defer m.life.work.Done()
		m.flights.active.Store(row.ID, g.lane)
		defer m.flights.active.Delete(row.ID)
		defer func() {
			if p := recover(); p != nil {
				result, l.err = l, fmt.Errorf("panic while migrating: %v\n%s", p, debug.Stack())
				m.config.Logger.Error("tenantmig: panic", "tenant", row.ID, "error", l.err)
			}
		}()
		attempt := func() error { return m.migrate(m.life.running, &l.row, g) }
		if patient {
			waiting, cancel := context.WithTimeout(m.life.open, flightPatience)
			defer cancel()
			l.err = m.persist(waiting, &l.row, attempt)
		} else if l.err = attempt(); errors.Is(l.err, errStale) {
			if l.err = m.reload(m.life.open, &l.row, true); l.err == nil {
				l.err = attempt()
			}
		}
		return l, nil
	}
}

func landed(result singleflight.Result) *landing { return result.Val.(*landing) }

func (m *Migrator) inFlight(id string) bool {
	_, ok := m.flights.active.Load(id)
	return ok
}

// mayPass reports an error after which the same attempt is worth making again.
func mayPass(err error) bool {
	_, isLater := errors.AsType[later](err)
	return isLater || errors.Is(err, errBusy) || errors.Is(err, errStale) || engine.Transient(err)
}

// worthWaiting is mayPass for a caller that is kept waiting meanwhile. A server that is down is not.
func worthWaiting(err error) bool { return mayPass(err) && !errors.Is(err, cluster.ErrDown) }

// persist repeats an attempt on a row, read anew each time, while that is worth
// waiting for and ctx lasts.
func (m *Migrator) persist(ctx context.Context, row *registry.Row, attempt func() error) error {
	err := attempt()
	for tries := 0; err != nil && worthWaiting(err); tries++ {
		wait := backoff(tries, 10*time.Millisecond, 500*time.Millisecond)
		if l, ok := errors.AsType[later](err); ok {
			// Another instance may get there first, so the row is still read now and then.
			wait = max(wait, min(l.wait, time.Second))
		}
		if errors.Is(err, errStale) && tries < 3 {
			wait = 0
		}
		if sleep(ctx, wait, nil) != nil {
			return err
		}
		if err = m.reload(ctx, row, errors.Is(err, errStale)); err == nil {
			err = attempt()
		}
	}
	return err
}

// reload reads a row again, and with controls those too.
func (m *Migrator) reload(ctx context.Context, row *registry.Row, controls bool) error {
	if controls {
		if _, err := m.presence.refresh(ctx); err != nil {
			return err
		}
	}
	current, err := m.registry.Get(ctx, row.ID)
	if err != nil {
		return err
	}
	if current.Serial != row.Serial {
		return ErrNotFound
	}
	*row = *current
	return nil
}

// complete brings a row to a goal, waiting as long as ctx allows.
func (m *Migrator) complete(ctx context.Context, row *registry.Row, g goal) error {
	for {
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ErrMigrating, ctx.Err())
		case result := <-m.fly(row, g, true):
			l := landed(result)
			switch {
			case m.life.open.Err() != nil && l.err != nil:
				return ErrClosed
			case l.goal != g || worthWaiting(l.err):
				if err := m.reload(ctx, row, false); err != nil && !mayPass(err) {
					return err
				}
			case errors.Is(l.err, errNothingToDo):
				*row = l.row
				return nil
			default:
				*row = l.row
				return l.err
			}
		}
	}
}
