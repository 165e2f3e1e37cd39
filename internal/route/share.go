package route

import (
	"context"
	"maps"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// A tenant that has kept a connection for slowLease counts as slow for the next slowFor.
	slowLease = time.Second
	slowFor   = 10 * time.Second
)

// gate is a tenant's share of the connections. It exists while the tenant has
// or awaits one. The router's mutex guards its fields.
type gate struct {
	users, limit int
	slots        *semaphore.Weighted
	leases       map[*lease]struct{}
	// first is the one connection that any tenant can ask for.
	first chan struct{}
}

// poolKey names what tenants compete for: a server's shared database, or the
// budget that its dedicated databases draw on.
type poolKey struct {
	server    string
	dedicated bool
}

// shares divides a pool so that a quarter is left for the first connections of tenants that are not slow.
type shares struct {
	// surplus is half of the pool, for the connections that are a tenant's second or later.
	surplus chan struct{}
	// slow is a quarter, for the first connections of slow tenants. They may use the surplus too.
	slow chan struct{}
}

func newShares(conns int) shares {
	return shares{surplus: make(chan struct{}, conns/2), slow: make(chan struct{}, max(1, conns/4))}
}

// places are those that a lease has taken. Each is nil if it has not.
type places struct {
	inPlan         *semaphore.Weighted
	inPool, asSlow chan struct{}
}

func (p places) free() {
	if p.asSlow != nil {
		<-p.asSlow
	}
	if p.inPool != nil {
		<-p.inPool
	}
	if p.inPlan != nil {
		p.inPlan.Release(1)
	}
}

// queue waits for the tenant's turn: within its plan's limit, and then within its share of the pool.
func (l *lease) queue(ctx context.Context) (err error) {
	if slots := l.enterGate(); l.target.MaxConns > 0 {
		if err := slots.Acquire(ctx, 1); err != nil {
			return err
		}
		l.places.inPlan = slots
	}
	pool, known := l.router.shares[poolKey{server: l.target.Server, dedicated: l.target.Database != ""}]
	if !known {
		return nil
	}
	l.places.inPool, err = takeEither(ctx, l.gate.first, pool.surplus)
	if l.places.inPool == l.gate.first && l.router.isSlow(l.target.ID) {
		l.places.asSlow, err = takeEither(ctx, pool.slow, pool.surplus)
	}
	return err
}

// enterGate returns the semaphore for the limit of the tenant's plan.
func (l *lease) enterGate() *semaphore.Weighted {
	r := l.router
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gates[l.target.ID]
	if g == nil {
		g = &gate{leases: map[*lease]struct{}{}, first: make(chan struct{}, 1)}
		r.gates[l.target.ID] = g
	}
	if limit := l.target.MaxConns; g.limit != limit {
		g.limit = limit
		g.slots = semaphore.NewWeighted(int64(limit))
	}
	g.users++
	l.gate = g
	return g.slots
}

// takeEither waits for a place in one of two shares, and returns that share.
func takeEither(ctx context.Context, preferred, other chan struct{}) (chan struct{}, error) {
	select {
	case preferred <- struct{}{}:
		return preferred, nil
	default:
	}
	select {
	case preferred <- struct{}{}:
		return preferred, nil
	case other <- struct{}{}:
		return other, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *Router) isSlow(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, seen := r.slowAt[id]
	return seen && time.Since(at) < slowFor
}

// noteIfSlow needs the router's mutex. The global tables never count as slow:
// the tenants that fill the share may be waiting for them.
func (l *lease) noteIfSlow() {
	if l.since.IsZero() || l.target.ID == "" || time.Since(l.since) < slowLease {
		return
	}
	now := time.Now()
	maps.DeleteFunc(l.router.slowAt, func(_ string, at time.Time) bool { return now.Sub(at) >= slowFor })
	l.router.slowAt[l.target.ID] = now
}
