package tenantmig

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// lane is a share of the migration connections. Each kind of work has its own,
// so a request never queues behind background work.
type lane uint8

const (
	// requestLane is for work that a caller is waiting for.
	requestLane lane = iota
	// behindLane is for tenants that were served, and catch up behind the request.
	behindLane
	// workerLane is for the orchestrator, rollouts and maintenance.
	workerLane
)

type lanes struct {
	slots [3]*semaphore.Weighted
	// requests counts the users of requestLane, waiting or working.
	requests *atomic.Int32
	// chores bounds the moves and deletions that run at once.
	chores *semaphore.Weighted
}

// newLanes divides a server's connection budget, leaving room for queries.
func newLanes(budget int) lanes {
	var l lanes
	requests, behind := budget/6, 1+min(1, budget/25)
	// The registry has five, and five more are for queries and for sessions that only hold a lock.
	workers := min(budget/2, budget-10-requests-behind)
	for lane, n := range [...]int{requestLane: requests, behindLane: behind, workerLane: workers} {
		l.slots[lane] = semaphore.NewWeighted(int64(n))
	}
	l.requests, l.chores = &atomic.Int32{}, semaphore.NewWeighted(int64(max(1, budget/12)))
	return l
}

// connect waits for a place in the lane, and opens a session on the row's
// database. leave gives both back.
func (m *Migrator) connect(ctx context.Context, row *registry.Row, l lane) (session *engine.Session, leave func(), err error) {
	// A server that is down must not take up places.
	if err := m.cluster.Check(ctx, row.Server); err != nil {
		return nil, nil, err
	}
	// Others can end the sessions only of an instance that they know of.
	if err := m.presence.start(ctx, nil); err != nil {
		return nil, nil, err
	}
	var request int32
	if l == requestLane {
		request = 1
	}
	m.lanes.requests.Add(request)
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.life.open, cancel)()
	if err := m.lanes.slots[l].Acquire(waiting, 1); err != nil {
		m.lanes.requests.Add(-request)
		return nil, nil, err
	}
	free := func() {
		m.lanes.slots[l].Release(1)
		m.lanes.requests.Add(-request)
	}
	if session, err = m.openSession(waiting, row); err != nil {
		free()
		return nil, nil, err
	}
	return session, func() { session.Close(); free() }, nil
}
