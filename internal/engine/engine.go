// Package engine has goose apply migrations to one schema on one pinned connection.
//
// A goose.Provider runs each file. It talks to a driver (driver.go) that holds a
// transaction's statements until its commit, and records the file through a Store
// (store.go) that adds the registry's row to the history's. So a file and both its
// records take one round trip. The engine itself adds what goose lacks: guards
// around the file, and a record of how far a NO TRANSACTION file got.
package engine

import (
	"context"
	"database/sql"
	"math"
	"sync"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Engine lends sessions, and keeps the goose providers that they share.
type Engine struct {
	cluster *cluster.Cluster
	// db is what every provider talks to. Its connections are only stand-ins for sessions.
	db *sql.DB

	mu sync.Mutex
	// providers holds the idle providers of each file. A provider parses its file
	// once, and serves one tenant at a time.
	providers map[*source.File]*sync.Pool
}

// New returns an engine on the cluster's servers. It connects to nothing.
func New(c *cluster.Cluster) *Engine {
	db := sql.OpenDB(connector{})
	db.SetMaxIdleConns(math.MaxInt)
	return &Engine{cluster: c, db: db, providers: map[*source.File]*sync.Pool{}}
}

// WithSession runs f on a session, and then closes that.
func (e *Engine) WithSession(ctx context.Context, place cluster.Place, f func(*Session) error) error {
	session, err := e.Open(ctx, place)
	if err != nil {
		return err
	}
	defer session.Close()
	return f(session)
}

// WithReader is WithSession for an f that only reads, with no lock or transaction, which saves the reset.
func (e *Engine) WithReader(ctx context.Context, place cluster.Place, f func(*Session) error) error {
	return e.WithSession(ctx, place, func(session *Session) error {
		err := f(session)
		session.clean = !session.inTransaction()
		return err
	})
}

// Read sends statements that only read.
func (e *Engine) Read(
	ctx context.Context, place cluster.Place, statements ...sqltext.Statement,
) (replies []Reply, err error) {
	err = e.WithReader(ctx, place, func(session *Session) (err error) {
		replies, err = session.Send(ctx, statements...)
		return err
	})
	return replies, err
}

// Close ends the engine. It leaves the cluster open.
func (e *Engine) Close() error { return e.db.Close() }
