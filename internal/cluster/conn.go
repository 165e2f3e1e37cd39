package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

type kind uint8

const (
	query kind = iota
	session
	control
)

type poolKey struct {
	kind     kind
	database string
}

// pool's own fields are guarded by its server's mutex.
type pool struct {
	*pgxpool.Pool
	users int
	used  time.Time
}

// A backend keeps catalog entries for every schema that it touches, about 15 kB
// each, so a connection is replaced once it has seen many. Queries come back to
// the same schemas, so their connections also get a minimum age: evenly spread
// traffic must not turn into constant reconnects.
const (
	sessionSchemas = 500
	querySchemas   = 2000
	queryMinAge    = time.Minute

	visitsKey       = "tenantmig.visits"
	afterConnectKey = "tenantmig.afterConnect"
)

type visits struct {
	since   time.Time
	schemas map[string]struct{}
}

// Conn is a connection on loan from a pool.
type Conn struct {
	*pgx.Conn
	Server *Server
	// Driver is the same connection as database/sql sees it. Only sessions have it.
	Driver *stdlib.Conn

	pool   *pool
	pooled *pgxpool.Conn
	spent  bool
	// dedicated is set if the database is not the one in the URL.
	dedicated bool
}

// Query lends a connection for a tenant's queries. It may lead to a pooler.
func (c *Cluster) Query(ctx context.Context, place Place) (*Conn, error) {
	return c.acquire(ctx, place, query)
}

// Session lends a direct connection that the server ends if it falls silent.
// The borrower must reset or Discard it.
func (c *Cluster) Session(ctx context.Context, place Place) (*Conn, error) {
	conn, err := c.acquire(ctx, place, session)
	if lacksClientCheck(err) {
		c.servers[place.Server].noClientCheck.Store(true)
		conn, err = c.acquire(ctx, place, session)
	}
	if place.Database != "" && sqlstate.NoDatabase(err) {
		return nil, c.servers[place.Server].confirmMissing(ctx, place.Database, err)
	}
	return conn, err
}

// lacksClientCheck reports a server that refuses the setting clientCheck.
func lacksClientCheck(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && sqlstate.Is(err, sqlstate.InvalidParameterValue) && strings.Contains(pgErr.Message, clientCheck)
}

func (c *Cluster) acquire(ctx context.Context, place Place, k kind) (*Conn, error) {
	if err := c.Check(ctx, place.Server); err != nil {
		return nil, err
	}
	s := c.servers[place.Server]
	p, err := s.usePool(poolKey{kind: k, database: place.Database})
	if err != nil {
		return nil, err
	}
	conn := &Conn{Server: s, pool: p, dedicated: place.Database != ""}
	if k == query {
		err = conn.acquirePooled(ctx)
	} else {
		err = conn.acquireDriver(ctx)
	}
	if err != nil {
		s.leavePool(p)
		return nil, Explain(err)
	}
	return conn, nil
}

func (c *Conn) acquirePooled(ctx context.Context) error {
	pooled, err := c.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	c.pooled = pooled
	c.Conn = pooled.Conn()
	return nil
}

func (c *Conn) acquireDriver(ctx context.Context) error {
	driver, err := stdlib.GetPoolConnector(c.pool.Pool).Connect(ctx)
	if err != nil {
		return err
	}
	c.Driver = driver.(*stdlib.Conn)
	c.Conn = c.Driver.Conn()
	return nil
}

func (s *Server) usePool(key poolKey) (*pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	p := s.pools[key]
	if p == nil {
		opened, err := pgxpool.NewWithConfig(s.cluster.ctx, s.poolConfig(key))
		if err != nil {
			return nil, err
		}
		p = &pool{Pool: opened}
		s.pools[key] = p
	}
	p.users++
	return p, nil
}

func (s *Server) leavePool(p *pool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.users--
	p.used = time.Now()
}

// Visit notes that the connection is about to work in a schema.
func (c *Conn) Visit(schema string) {
	data := c.PgConn().CustomData()
	v, ok := data[visitsKey].(*visits)
	if !ok {
		v = &visits{since: time.Now(), schemas: map[string]struct{}{}}
		data[visitsKey] = v
	}
	if len(v.schemas) < querySchemas {
		v.schemas[schema] = struct{}{}
	}
	overSessionLimit := c.Driver != nil && len(v.schemas) >= sessionSchemas
	overQueryLimit := len(v.schemas) >= querySchemas && time.Since(v.since) > queryMinAge
	if overSessionLimit || overQueryLimit {
		c.Discard()
	}
}

// Hook returns the user's AfterConnect, or nil. A reset undoes its settings.
func (c *Conn) Hook() func(context.Context, *pgx.Conn) error {
	hook, _ := c.PgConn().CustomData()[afterConnectKey].(func(context.Context, *pgx.Conn) error)
	return hook
}

// Abort cuts the connection. Unlike any other method, it may be called while
// another goroutine uses the connection.
func (c *Conn) Abort() { abort(c.Conn) }

func abort(conn *pgx.Conn) {
	socket := conn.PgConn().Conn()
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	if charged, ok := socket.(*chargedSocket); ok {
		socket = charged.Conn
	}
	_ = socket.Close()
}

// HangUp closes a connection. Left to itself, pgx waits 15 seconds for one that
// has gone silent, and its place in the pool is taken all that time.
func HangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	_ = conn.Close(ctx)
	select {
	case <-conn.PgConn().CleanupDone():
	case <-ctx.Done():
		abort(conn)
	}
}

// Discard makes Release close the connection.
func (c *Conn) Discard() { c.spent = true }

// Release returns the connection, or closes it if another pool waits for its
// share of the budget.
func (c *Conn) Release() {
	budgetWanted := c.Server.budget.waiting.Load() > 0
	if (c.spent || budgetWanted) && !c.IsClosed() {
		HangUp(c.Conn)
	}
	if c.Driver != nil {
		_ = c.Driver.Close()
	} else {
		c.pooled.Release()
	}
	c.Server.leavePool(c.pool)
}
