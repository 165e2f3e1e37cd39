package tenantmig

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

var errBusy = errors.New("another session holds the lock")

// advisoryLock is the key of a session advisory lock. Such a lock needs no open
// transaction, and the server frees it when its session ends for any reason.
//
// It is only ever tried. A session that blocks on one holds a snapshot, and so
// deadlocks with a CREATE INDEX CONCURRENTLY of the holder's.
type advisoryLock int64

// lockOf derives a key. Builds must agree on it, so it can never change.
func lockOf(namespace, name string) advisoryLock {
	sum := sha256.Sum256([]byte("tenantmig\x00" + namespace + "\x00" + name))
	return advisoryLock(binary.BigEndian.Uint64(sum[:]))
}

// schemaLock is held, in the schema's database, by whoever changes the schema.
func schemaLock(schema string) advisoryLock { return lockOf("schema", schema) }

// try returns an SQL condition that takes the lock if it is free.
func (l advisoryLock) try() string {
	return fmt.Sprintf("pg_catalog.pg_try_advisory_lock('%d'::bigint)", l)
}

// tryShared is try for a lock that many may hold.
func (l advisoryLock) tryShared() string {
	return fmt.Sprintf("pg_catalog.pg_try_advisory_lock_shared('%d'::bigint)", l)
}

// free returns an SQL condition that is true if nobody holds the lock. It takes nothing.
func (l advisoryLock) free() string {
	return fmt.Sprintf(`NOT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND classid = %d AND objid = %d AND objsubid = 1
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`, uint64(l)>>32, uint32(l))
}

// take takes the lock, or returns errBusy.
func (l advisoryLock) take(ctx context.Context, session *engine.Session) error {
	return takeIf(ctx, session, l.try())
}

func takeIf(ctx context.Context, session *engine.Session, condition string) error {
	replies, err := session.Send(ctx, sqltext.Stmt("SELECT "+condition))
	if err == nil && replies[0].Value() != "t" {
		return errBusy
	}
	return err
}

var errLockLost = errors.New("the connection that held a lock was lost")

// holding runs f while a session of its own holds the locks that condition
// takes in the home database, or returns errBusy. It keeps that session alive,
// and ends f's context if it is lost.
func (m *Migrator) holding(ctx context.Context, condition string, f func(context.Context) error) error {
	// The caller may hold a connection that another needs, so it must not wait for ever.
	opening, cancel := context.WithTimeout(ctx, minRegistryTimeout)
	defer cancel()
	session, err := m.engine.Open(opening, cluster.Home)
	if err != nil {
		return err
	}
	defer session.Close()
	if err := takeIf(ctx, session, condition); err != nil {
		return err
	}
	ctx, lose := context.WithCancelCause(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for sleep(ctx, m.presence.interval, nil) == nil {
			if keepAlive(ctx, session) != nil {
				lose(errLockLost)
			}
		}
	}()
	defer func() { lose(nil); <-stopped }()
	return f(ctx)
}

// keepAlive shows the server that a waiting session is not frozen.
func keepAlive(ctx context.Context, session *engine.Session) error {
	ctx, cancel := engine.Detach(ctx)
	defer cancel()
	return session.Ping(ctx)
}

// inSlot runs f once this process holds one of the file's concurrency slots.
// They are locks too, so an instance that dies cannot leak one. It waits for up
// to patience, and keeps the tenant's session alive meanwhile.
func (m *Migrator) inSlot(ctx context.Context, c *claim, file *source.File, patience time.Duration, f func(context.Context) error) error {
	if file.Concurrency == 0 {
		return f(ctx)
	}
	anySlot := "CASE"
	for i := range file.Concurrency {
		slot := lockOf("slot", fmt.Sprint(m.config.RegistrySchema, "\x00", file.Track, "\x00", file.Version, "\x00", strconv.Itoa(i)))
		anySlot += fmt.Sprintf(" WHEN %s THEN '%d'", slot.try(), slot)
	}
	anySlot += " END"
	try := func() error {
		if c.row.Place != cluster.Home {
			return m.holding(ctx, anySlot+" IS NOT NULL", f)
		}
		replies, err := c.session.Send(ctx, sqltext.Stmt("SELECT "+anySlot))
		if err != nil || replies[0].Value() == "" {
			return cmp.Or(err, errBusy)
		}
		if err = f(ctx); err == nil && c.row.State == registry.Migrating {
			// Otherwise the run is over, and the slot goes with the session's other locks.
			_, err = c.session.Send(ctx, sqltext.Stmt("SELECT pg_catalog.pg_advisory_unlock($1::bigint)", replies[0].Value()))
		}
		return err
	}
	for start, tries := time.Now(), 0; ; tries++ {
		err := try()
		if !errors.Is(err, errBusy) {
			return err
		}
		if time.Since(start) > patience {
			return &engine.Failure{File: file, Transient: true, Err: fmt.Errorf("waiting for one of its %d concurrency slots", file.Concurrency)}
		}
		if err := errors.Join(sleep(m.life.open, backoff(tries, 10*time.Millisecond, 150*time.Millisecond), nil), keepAlive(ctx, c.session)); err != nil {
			return err
		}
	}
}
