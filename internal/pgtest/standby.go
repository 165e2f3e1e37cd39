package pgtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	standbySignal = "standby.signal"
	// standbyName names both the standby's session and its replication slot.
	standbyName = "standby"
	createSlot  = "SELECT pg_create_physical_replication_slot('" + standbyName + "', immediately_reserve => true)"
	reload      = "SELECT pg_reload_conf()"
)

var errStandbyGone = errors.New("the standby has been closed or promoted")

// Replication says whether commits wait for a standby.
type Replication int

const (
	// Asynchronous commits do not wait, so a failover may lose them.
	Asynchronous Replication = iota
	// Synchronous commits wait until the standby has them, also while it is stopped.
	Synchronous
)

// Demotion says what a switchover makes of the old primary.
type Demotion int

const (
	// ReadOnly sets default_transaction_read_only. Idle connections live on, and no further change arrives.
	ReadOnly Demotion = iota
	// Follower restarts it as an asynchronous standby of the new primary.
	Follower
)

// Standby is a streaming standby of a private server. It goes with the server at the latest.
type Standby struct {
	server *Server
	local  *local
}

// StartStandby copies a private server, and returns once the copy has caught up. A server has one standby at a time.
func (s *Server) StartStandby(ctx context.Context, replication Replication) (*Standby, error) {
	if s.local == nil {
		return nil, errNotPrivate
	}
	if s.standby != nil {
		return nil, errors.New("the server has a standby; close that first")
	}
	data, err := s.local.newFolder("data-")
	if err != nil {
		return nil, err
	}
	// It shares the primary's programs, folder and guard.
	l := *s.local
	l.data = data
	l.port = s.standbyPort
	l.postmaster = nil
	standby := &Standby{server: s, local: &l}
	s.standby = standby
	if err := standby.build(ctx, replication); err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

func (s *Standby) build(ctx context.Context, replication Replication) error {
	primary := s.server.local
	if err := primary.exec(ctx, createSlot); err != nil {
		return err
	}
	if err := primary.backUp(ctx, s.local.data); err != nil {
		return err
	}
	if err := s.Start(ctx); err != nil {
		return err
	}
	if err := s.CatchUp(ctx); err != nil {
		return err
	}
	if replication == Asynchronous {
		return nil
	}
	if err := primary.exec(ctx, "ALTER SYSTEM SET synchronous_standby_names = '"+standbyName+"'", reload); err != nil {
		return err
	}
	const isSynchronous = "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')"
	if err := primary.await(ctx, isSynchronous); err != nil {
		return err
	}
	// Commits wait only once the checkpointer has read the setting.
	return primary.exec(ctx, "CHECKPOINT")
}

// Start starts a stopped standby, which then catches up.
func (s *Standby) Start(ctx context.Context) error {
	if s.isGone() {
		return errStandbyGone
	}
	l := s.local
	if err := l.writeFile(filepath.Join(l.data, standbySignal), ""); err != nil {
		return err
	}
	follow := []string{
		"primary_conninfo=" + s.server.local.url() + "&application_name=" + standbyName,
		"primary_slot_name=" + standbyName,
		"wal_retrieve_retry_interval=50ms",
	}
	if l.port == "" {
		return l.startOnFreePort(ctx, follow...)
	}
	return l.start(ctx, follow...)
}

// Addr returns the host and port that the standby listens on.
func (s *Standby) Addr() string { return s.local.addr() }

// Stop stops the standby, so that it misses whatever the primary does next.
func (s *Standby) Stop() error {
	if s.isGone() {
		return errStandbyGone
	}
	return s.local.shutdown(fastShutdown)
}

// CatchUp waits until a running standby has replayed all that was committed before the call.
func (s *Standby) CatchUp(ctx context.Context) error {
	if s.isGone() {
		return errStandbyGone
	}
	conn, err := pgx.Connect(ctx, s.server.URL)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	// This transaction's commit flushes those before it that did not wait for the disk.
	const mark = `SELECT pg_logical_emit_message(true, 'pgtest', '')::text
		FROM set_config('synchronous_commit', 'local', true)`
	var lsn string
	if err := conn.QueryRow(ctx, mark).Scan(&lsn); err != nil {
		return err
	}
	return s.local.await(ctx, "SELECT pg_last_wal_replay_lsn() >= $1::text::pg_lsn", lsn)
}

// FailOver kills the primary, and promotes the standby, running or stopped, with
// what it has received. That takes the primary's port, so URLs stay the same.
// The server is then without a standby.
func (s *Standby) FailOver(ctx context.Context) error {
	if s.isGone() {
		return errStandbyGone
	}
	old := s.server.local
	if err := old.shutdown(immediateShutdown); err != nil {
		return err
	}
	if err := s.Stop(); err != nil {
		return err
	}
	s.local.port = old.port
	s.server.local = s.local
	s.server.standby = nil
	return errors.Join(s.local.startOnNewTimeline(ctx), old.remove())
}

// MultiHostURL returns databaseURL with two hosts: the primary, and then the
// standby. Later standbys of the server take whichever of the two is free.
func (s *Standby) MultiHostURL(databaseURL string) string {
	s.server.standbyPort = s.local.port
	return via(databaseURL, s.server.local.addr()+","+s.local.addr())
}

// SwitchOver promotes a running standby on its own port, and loses no commit. The
// two swap places: the Server, with a new URL, is the new primary, and s is the
// old one. That stays up and cannot write. One that is ReadOnly can only be closed.
func (s *Standby) SwitchOver(ctx context.Context, demotion Demotion) error {
	if s.isGone() {
		return errStandbyGone
	}
	if demotion == Follower {
		return s.switchToFollower(ctx)
	}
	if err := s.server.local.refuseWrites(ctx); err != nil {
		return err
	}
	if err := s.CatchUp(ctx); err != nil {
		return err
	}
	return s.promote(ctx)
}

func (s *Standby) switchToFollower(ctx context.Context) error {
	old := s.server.local
	if err := s.CatchUp(ctx); err != nil {
		return err
	}
	if err := old.await(ctx, "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE state = 'streaming')"); err != nil {
		return err
	}
	if err := s.local.exec(ctx, createSlot); err != nil {
		return err
	}
	// A clean shutdown sends the standby all the WAL.
	if err := old.shutdown(fastShutdown); err != nil {
		return err
	}
	if err := s.promote(ctx); err != nil {
		return err
	}
	oldSlot := filepath.Join(old.data, "pg_replslot", standbyName)
	if err := errors.Join(os.RemoveAll(oldSlot), old.forgetStandby(old.data)); err != nil {
		return err
	}
	return s.Start(ctx)
}

// promote ends the standby's recovery, and swaps it with the primary.
func (s *Standby) promote(ctx context.Context) error {
	if err := s.local.exec(ctx, "SELECT pg_promote(wait => false)"); err != nil {
		return err
	}
	if err := s.local.await(ctx, "SELECT NOT pg_is_in_recovery()"); err != nil {
		return err
	}
	server := s.server
	server.local, s.local = s.local, server.local
	server.URL = server.local.url()
	if server.standbyPort != "" {
		server.standbyPort = s.local.port
	}
	return nil
}

// refuseWrites makes new transactions read-only. Those that are open get a second to end.
func (l *local) refuseWrites(ctx context.Context) error {
	if err := l.exec(ctx, "ALTER SYSTEM SET default_transaction_read_only = on", reload); err != nil {
		return err
	}
	if err := l.await(ctx, "SELECT current_setting('transaction_read_only')::boolean"); err != nil {
		return err
	}
	const drained = `
		SELECT count(CASE WHEN now() > $1::timestamptz + '1s' THEN pg_terminate_backend(pid) ELSE false END) = 0
		FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start < $1`
	return l.await(ctx, drained, time.Now())
}

// Close removes the standby, and the primary no longer waits or keeps WAL for it.
func (s *Standby) Close() error {
	if s.isGone() {
		return nil
	}
	if err := s.discard(); err != nil {
		return err
	}
	ctx := context.Background()
	primary := s.server.local
	const ofStandby = " FROM pg_replication_slots WHERE slot_name = '" + standbyName + "'"
	if err := primary.await(ctx, "SELECT NOT EXISTS (SELECT"+ofStandby+" AND active)"); err != nil {
		return fmt.Errorf("free the standby's slot: %w", err)
	}
	return primary.exec(ctx,
		"ALTER SYSTEM RESET synchronous_standby_names", reload, "SELECT pg_drop_replication_slot(slot_name)"+ofStandby)
}

// discard is Close without a word to the primary.
func (s *Standby) discard() error {
	s.server.standby = nil
	return s.local.remove()
}

func (s *Standby) isGone() bool { return s.server.standby != s }
