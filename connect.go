package tenantmig

import (
	"context"
	"fmt"
	"sync/atomic"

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
	slots map[policy.Lane]*semaphore.Weighted
	// requests counts the users of policy.RequestLane, waiting or working.
	requests atomic.Int32
}

// divideBudget shares out a server's connections, leaving room for queries.
func divideBudget(budget int) map[policy.Lane]*semaphore.Weighted {
	requests := budget / 6
	catchUps := 1 + min(1, budget/25)
	// The registry has five, and five more are for queries and for sessions that only hold a lock.
	workers := min(budget/2, budget-10-requests-catchUps)
	return map[policy.Lane]*semaphore.Weighted{
		policy.RequestLane: semaphore.NewWeighted(int64(requests)),
		policy.CatchUpLane: semaphore.NewWeighted(int64(catchUps)),
		policy.WorkerLane:  semaphore.NewWeighted(int64(workers)),
	}
}

// enter waits for a place in a lane. leave gives it back.
func (l *lanes) enter(ctx context.Context, lane policy.Lane) (leave func(), err error) {
	var request int32
	if lane == policy.RequestLane {
		request = 1
	}
	l.requests.Add(request)
	if err := l.slots[lane].Acquire(ctx, 1); err != nil {
		l.requests.Add(-request)
		return nil, err
	}
	return func() {
		l.slots[lane].Release(1)
		l.requests.Add(-request)
	}, nil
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
	leaveLane, err := r.lanes.enter(waiting, lane)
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
