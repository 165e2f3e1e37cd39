// Package transfer fences a tenant's data, copies it, verifies the copy, and drops it.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Rename renames a schema, unless that has been done or neither name exists.
func Rename(ctx context.Context, s *engine.Session, from, to string) error {
	done, err := Exists(ctx, s, to)
	if err != nil || done {
		return err
	}
	_, err = s.Send(ctx, sqltext.Stmt("ALTER SCHEMA "+sqltext.Ident(from)+" RENAME TO "+sqltext.Ident(to)))
	if engine.SQLState(err) == "3F000" {
		return nil
	}
	return err
}

// Exists reports whether there is such a schema.
func Exists(ctx context.Context, s *engine.Session, schema string) (bool, error) {
	replies, err := s.Send(ctx, sqltext.Stmt("SELECT pg_catalog.to_regnamespace($1)", sqltext.Ident(schema)))
	return err == nil && replies[0].Value() != "", err
}

// holders are the other sessions that use the schema $1: ours in any way, and
// other roles' if they write. A backup, which only reads, is left alone.
const holders = ` FROM pg_locks l LEFT JOIN pg_stat_activity a ON a.pid = l.pid
	WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database()) AND l.relation = ANY (` + inspect.Relations + `)
		AND l.pid IS DISTINCT FROM pg_backend_pid() AND (l.pid IS NULL OR a.usename IS NOT NULL)
		AND (a.usename = session_user OR l.mode NOT IN ('AccessShareLock', 'ShareUpdateExclusiveLock'))`

// drainLimit bounds the wait for sessions that cannot be ended.
const drainLimit = 30 * time.Second

// Fence ends all use of a schema by its name. PostgreSQL looks a name up again
// after it takes a table's lock, so once the schema is renamed no statement can
// newly reach its tables, however stale its sender. Transactions that already
// hold them get patience to finish, and are then ended. The fence outlives the process.
func Fence(ctx context.Context, s *engine.Session, schema, fenced string, patience time.Duration) error {
	if err := Rename(ctx, s, schema, fenced); err != nil {
		return err
	}
	for start := time.Now(); ; {
		query := "SELECT l.pid" + holders
		if time.Since(start) >= patience {
			query = "SELECT l.pid, CASE WHEN a.usename = session_user THEN pg_terminate_backend(l.pid) END" + holders
		}
		replies, err := s.Send(ctx, sqltext.Stmt(query, sqltext.Ident(fenced)))
		if err != nil || len(replies[0]) == 0 {
			return err
		}
		if time.Since(start) > patience+drainLimit {
			if pid := replies[0].Value(); pid != "" {
				return fmt.Errorf("the session with pid %s, of another role, is still writing to the tenant's tables; end it", pid)
			}
			return errors.New("a prepared transaction holds the tenant's tables; commit it or roll it back")
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
}
