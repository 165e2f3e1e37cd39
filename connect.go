package tenantmig

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// lanes bounds the migration sessions of each policy.Lane.
type lanes struct {
	slots slots
	// requests counts the users of policy.RequestLane, waiting or working.
	requests atomic.Int32
}

// slots holds the places of the lanes.
type slots struct {
	of map[policy.Lane]*semaphore.Weighted
	// lent bounds the workers' places that requests' slow migrations may have.
	lent *semaphore.Weighted
}

// divideBudget shares out a server's connections, leaving room for queries.
func divideBudget(budget int) slots {
	requests := budget / 6
	catchUps := 1 + min(1, budget/25)
	// The registry has five, and five more are for queries and for sessions that only hold a lock.
	workers := min(budget/2, budget-10-requests-catchUps)
	of := map[policy.Lane]*semaphore.Weighted{
		policy.RequestLane: semaphore.NewWeighted(int64(requests)),
		policy.CatchUpLane: semaphore.NewWeighted(int64(catchUps)),
		policy.WorkerLane:  semaphore.NewWeighted(int64(workers)),
	}
	return slots{of: of, lent: semaphore.NewWeighted(int64(workers / 2))}
}

// enter waits for a place in a lane. leave gives it back.
func (l *lanes) enter(ctx context.Context, lane policy.Lane, slowAfter time.Duration) (leave func(), err error) {
	if lane == policy.RequestLane {
		return l.enterAsRequest(ctx, slowAfter)
	}
	if err := l.slots.of[lane].Acquire(ctx, 1); err != nil {
		return nil, err
	}
	return func() { l.slots.of[lane].Release(1) }, nil
}

// enterAsRequest takes a place that a migration keeps for slowAfter. Then it makes way for quick ones.
func (l *lanes) enterAsRequest(ctx context.Context, slowAfter time.Duration) (leave func(), err error) {
	l.requests.Add(1)
	if err := l.slots.of[policy.RequestLane].Acquire(ctx, 1); err != nil {
		l.requests.Add(-1)
		return nil, err
	}
	working, finish := context.WithCancel(context.Background())
	moved := make(chan bool, 1)
	slow := time.AfterFunc(slowAfter, func() { moved <- l.slots.makeWay(working) })
	return func() {
		finish()
		if !slow.Stop() && <-moved {
			l.slots.of[policy.WorkerLane].Release(1)
			l.slots.lent.Release(1)
		} else {
			l.slots.of[policy.RequestLane].Release(1)
		}
		l.requests.Add(-1)
	}, nil
}

// makeWay swaps a request's place for a worker's, so the budget holds. It is false if ctx ended first.
func (s slots) makeWay(ctx context.Context) bool {
	if s.lent.Acquire(ctx, 1) != nil {
		return false
	}
	if s.of[policy.WorkerLane].Acquire(ctx, 1) != nil {
		s.lent.Release(1)
		return false
	}
	s.of[policy.RequestLane].Release(1)
	return true
}

// servingRequests reports whether any request is waiting for a migration in this process.
func (r *runner) servingRequests() bool { return r.lanes.requests.Load() > 0 }

// connect waits for a place in the lane, and opens a session on the row's
// database. leave gives both back.
func (r *runner) connect(
	ctx context.Context, row *registry.Row, lane policy.Lane,
) (session *engine.Session, leave func(), err error) {
	if err := r.guard.Ready(ctx); err != nil {
		return nil, nil, err
	}
	// A server that is down must not take up places.
	if err := r.cluster.Check(ctx, row.Server); err != nil {
		return nil, nil, err
	}
	// Others can end the sessions only of an instance that they know of.
	if err := r.monitor.Start(ctx); err != nil {
		return nil, nil, err
	}
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.life.Open, cancel)()
	leaveLane, err := r.lanes.enter(waiting, lane, r.config.RequestTimeout/10)
	if err != nil {
		return nil, nil, err
	}
	if session, err = r.OpenSession(waiting, row); err != nil {
		leaveLane()
		return nil, nil, err
	}
	return session, func() {
		session.Close()
		leaveLane()
	}, nil
}

// OpenSession connects to the row's database, and creates a dedicated one that is yet to be built.
func (r *runner) OpenSession(ctx context.Context, row *registry.Row) (*engine.Session, error) {
	session, err := r.engine.Open(ctx, row.Place)
	databaseMissing := row.Database != "" && sqlstate.NoDatabase(err)
	if !databaseMissing {
		if err = r.owners.CheckDatabase(ctx, row, err); owner.IsMismatch(err) {
			return nil, r.failUnclaimed(ctx, row, err)
		}
		return session, err
	}
	if !row.NeedsProvisioning() {
		r.guard.Suspect(row.ID)
		return nil, r.failUnclaimed(ctx, row, &owner.Mismatch{Reason: fmt.Sprintf("database %q is missing; "+
			"restore it and run `tenantmig repair`, or delete the tenant", row.Database)})
	}
	err = r.createDatabase(ctx, row)
	switch {
	case err == nil, sqlstate.Is(err, sqlstate.DuplicateDatabase):
		return r.engine.Open(ctx, row.Place)
	case errs.Retryable(err):
		return nil, err
	}
	return nil, r.failUnclaimed(ctx, row,
		fmt.Errorf("create database %q (the role needs CREATEDB): %w", row.Database, err))
}

func (r *runner) createDatabase(ctx context.Context, row *registry.Row) error {
	return r.engine.WithSession(ctx, cluster.Place{Server: row.Server}, func(session *engine.Session) error {
		// A deletion takes this lock too, so no database appears after its tenant has gone.
		if err := schemaLock(row.Schema).take(ctx, session); err != nil {
			return err
		}
		now := *row
		if err := r.registry.Reload(ctx, &now); err != nil || now.Revision != row.Revision {
			return errs.ErrStale
		}
		return session.CreateDatabase(ctx, row.Database)
	})
}

// failUnclaimed marks Failed a row whose lock cannot be had, as its database is not there or not ours.
func (r *runner) failUnclaimed(ctx context.Context, row *registry.Row, cause error) error {
	row.Failure = describe(cause)
	end := registry.Ending{
		Outcome: registry.OutcomeFailed, Failure: row.Failure, Key: policy.Goal{}.Blame(r.plan, row.Set),
	}
	if err := r.registry.Release(ctx, row, end); err != nil {
		return err
	}
	r.events.emit(Event{Kind: EventFailed, Tenant: row.ID, Err: (*MigrationError)(row.Failure)})
	return failed(row)
}
