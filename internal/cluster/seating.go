package cluster

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// A backend keeps plans and catalog entries for each schema that it serves. So a schema goes back to
// the connections that know it, and each backend holds only its share. A pgxpool cannot be asked for
// one connection in particular, so each seat is a pool of one, with all of the user's hooks and limits.
//
// No more connections are opened than the traffic needs, until one is full. From then on each schema has a home seat.

// Guest is who wants a query connection.
type Guest struct{ Schema, Tenant string }

const (
	// A connection's load is its backend's memory, as a share of the limit.
	// Up to light it takes any schema, and from full it turns away those that are not its own.
	light, full = 0.3, 0.8
	// While other connections are idle, a guest waits for one that knows it for as long as a few usual loans take.
	patientLoans             = 8
	minPatience, maxPatience = 5 * time.Millisecond, 100 * time.Millisecond
)

// seat's fields are guarded by its seating's mutex.
type seat struct {
	number int
	taken  bool
	// since is when its loan began.
	since time.Time
	// conn is nil while the seat has no open connection.
	conn    *pgx.Conn
	schemas map[string]bool
	load    float64
	tenant  string
}

func (s *seat) knows(guest Guest) bool {
	return s.schemas[guest.Schema] || guest.Schema == "" && s.conn != nil
}

// seating lends the seats of one database.
type seating struct {
	config *pgxpool.Config
	budget *budget
	seed   maphash.Seed
	// users is guarded by the server's mutex.
	users int

	mu      sync.Mutex
	seats   []*seat
	waiters []*waiter
	// usualLoan is a moving average.
	usualLoan time.Duration
	// spread is set once a connection has been full.
	spread bool
	// refused is when a connection last failed to open.
	refused time.Time
}

type waiter struct {
	guest Guest
	until time.Time
	given chan *seat
}

func (s *Server) useSeating(database string) *seating {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.seatings[database]
	if g == nil {
		config := s.poolConfig(poolKey{kind: query, database: database})
		g = &seating{config: config, budget: s.budget, seed: maphash.MakeSeed()}
		s.seatings[database] = g
		for number := range max(1, min(int(g.config.MaxConns), cap(s.budget.tokens))) {
			g.seats = append(g.seats, &seat{number: number})
			if g.isKept(number) && !s.closed {
				_, _ = s.openPool(poolKey{kind: query, database: database, seat: number}) // or else on first use
			}
		}
	}
	g.users++
	return g
}

func (s *Server) leaveSeating(g *seating) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g.users--
}

// dropEmptySeatings forgets the dedicated databases that have no query pool left.
func (s *Server) dropEmptySeatings() {
	s.mu.Lock()
	defer s.mu.Unlock()
	inUse := map[string]bool{"": true}
	for key := range s.pools {
		inUse[key.database] = inUse[key.database] || key.kind == query
	}
	for database, g := range s.seatings {
		if g.users == 0 && !inUse[database] {
			delete(s.seatings, database)
		}
	}
}

func (g *seating) isKept(number int) bool {
	return number < int(max(g.config.MinConns, g.config.MinIdleConns))
}

func (g *seating) configOf(number int) *pgxpool.Config {
	config := g.config.Copy()
	config.MaxConns, config.MinConns, config.MinIdleConns = 1, 0, 0
	if g.isKept(number) {
		config.MinConns = 1
	}
	beforeClose := config.BeforeClose
	config.BeforeClose = func(conn *pgx.Conn) {
		g.forget(g.seats[number], conn)
		beforeClose(conn)
	}
	return config
}

// take waits for a seat.
func (g *seating) take(ctx context.Context, guest Guest) (*seat, error) {
	g.mu.Lock()
	if chosen := g.choose(guest, minPatience); chosen != nil {
		chosen.taken = true
		g.mu.Unlock()
		return chosen, nil
	}
	patience := min(max(patientLoans*g.usualLoan, minPatience), maxPatience)
	w := &waiter{guest: guest, until: time.Now().Add(patience), given: make(chan *seat, 1)}
	g.waiters = append(g.waiters, w)
	g.mu.Unlock()

	impatient := time.NewTimer(patience)
	defer impatient.Stop()
	for {
		select {
		case given := <-w.given:
			return given, nil
		case <-impatient.C:
			g.give(nil)
		case <-ctx.Done():
			g.mu.Lock()
			g.waiters = slices.DeleteFunc(g.waiters, func(other *waiter) bool { return other == w })
			g.mu.Unlock()
			if len(w.given) > 0 {
				g.give(<-w.given)
			}
			return nil, ctx.Err()
		}
	}
}

// choose returns the best free seat for a guest, or nil if it should wait, which it may for patience more.
func (g *seating) choose(guest Guest, patience time.Duration) *seat {
	var known, lightest, unopened *seat
	knownWhereTaken := false
	home := g.homeOf(guest.Schema)
	for i := range g.seats {
		switch s := g.seats[(home.number+i)%len(g.seats)]; {
		case s.taken:
			knownWhereTaken = knownWhereTaken || s.knows(guest)
		case s.conn == nil:
			if unopened == nil || s.number < unopened.number {
				unopened = s
			}
		case s.knows(guest):
			if s.tenant == guest.Tenant {
				return s // it needs no reset
			}
			if known == nil {
				known = s
			}
		case lightest == nil || s.load < lightest.load:
			lightest = s
		}
	}
	wantsHome := g.spread && (home.conn != nil || g.mayOpenSpare())
	switch {
	case known != nil:
		return known
	case wantsHome && !home.taken:
		return home
	case lightest != nil && lightest.load < light:
		return lightest
	case lightest != nil && !g.spread && !knownWhereTaken:
		return lightest
	case unopened != nil && (lightest == nil || g.mayOpenSpare()):
		return unopened
	case (knownWhereTaken || wantsHome) && patience > 0:
		return nil
	}
	return lightest
}

func (g *seating) homeOf(schema string) *seat {
	return g.seats[maphash.String(g.seed, schema)%uint64(len(g.seats))]
}

// mayOpenSpare reports whether a connection may be opened while another is idle.
func (g *seating) mayOpenSpare() bool {
	return g.budget.ample() && time.Since(g.refused) > connectTimeout
}

// give frees a seat, if one is given, and serves the waiters that now can be.
func (g *seating) give(freed *seat) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if freed != nil {
		freed.taken = false
		if !freed.since.IsZero() {
			g.usualLoan += (min(time.Since(freed.since), maxPatience) - g.usualLoan) / 64
			freed.since = time.Time{}
		}
	}
	isFree := func(s *seat) bool { return !s.taken }
	for i := 0; i < len(g.waiters) && slices.ContainsFunc(g.seats, isFree); {
		w := g.waiters[i]
		chosen := g.choose(w.guest, time.Until(w.until))
		if chosen == nil {
			i++
			continue
		}
		chosen.taken = true
		w.given <- chosen
		g.waiters = slices.Delete(g.waiters, i, i+1)
	}
}

// fail frees a seat whose connection could not be had.
func (g *seating) fail(s *seat) {
	g.forget(s, nil)
	g.mu.Lock()
	g.refused = time.Now()
	g.mu.Unlock()
	g.give(s)
}

// settle notes who has a seat, and on which connection.
func (g *seating) settle(s *seat, conn *pgx.Conn, guest Guest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if s.conn != conn {
		s.conn, s.schemas, s.load = conn, map[string]bool{}, 0
	}
	s.schemas[guest.Schema] = true
	s.tenant, s.since = guest.Tenant, time.Now()
}

// grew notes a seat's new load. If that is too much, the schema that added to it goes home next time.
func (g *seating) grew(s *seat, schema string, load float64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s.load = load
	if load < full {
		return
	}
	g.spread = true
	if s != g.homeOf(schema) {
		delete(s.schemas, schema)
	}
}

// forget notes that a seat's connection has closed. If conn is given, that must be the one.
func (g *seating) forget(s *seat, conn *pgx.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn == nil || s.conn == conn {
		s.conn, s.schemas, s.load = nil, nil, 0
	}
}
