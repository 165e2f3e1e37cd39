package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// A file with the batch directive runs over ranges of a primary key. Each range's transaction
// also records where it ends, so after any interruption no row is changed twice or passed over.

// place is how far a statement has come. Its values are text that reads the same under any setting.
type place struct {
	// Key holds the types of the key's columns.
	Key []string `json:"key"`
	// After ends the ranges that are done. Last was the highest key when the statement began.
	After []string `json:"after"`
	Last  []string `json:"last"`
	Rows  int64    `json:"rows"`
}

// Backfill is how far a file with the batch directive has come.
type Backfill struct {
	// Rows have been gone through, and Done estimates their share of the file, from 0 to 1.
	Rows int64
	Done float64
	// Waiting says what slows it, or is "".
	Waiting string
}

// batchLockTimeout is how long a batch waits for a row, while others wait for those that it has.
const batchLockTimeout = 100 * time.Millisecond

// batched reports whether the job runs in batches.
func (j *Job) batched() bool { return len(j.Script().Ranges) > 0 && !j.Rehearse }

// applyBatched runs a file from r.progress on.
func (r *run) applyBatched(ctx context.Context) error {
	if _, err := r.Send(ctx, r.settings("SET ")...); err != nil {
		return err
	}
	for ranges := r.Script().Ranges; r.progress.Done < len(ranges); {
		statement := &ranges[r.progress.Done]
		if err := r.runRanges(ctx, *statement); err != nil {
			if r.Script().IsGo() {
				return err
			}
			return &commandError{command: &statement.Command, err: err}
		}
	}
	r.record = plain(r.recordSQL()...)
	return r.mark(ctx, nil)
}

// runRanges takes one statement to its end.
func (r *run) runRanges(ctx context.Context, statement source.Range) error {
	key, err := r.readKey(ctx, statement)
	if err != nil {
		return err
	}
	if at := r.progress.Place; at != nil && !slices.Equal(at.Key, key.types) {
		const why = "the primary key of %s has changed since part of this ran, so its place is lost; " +
			"`tenantmig retry TENANT --at %d` runs it again on every row, and `--at %d` skips the rest"
		return fmt.Errorf(why, statement.Table, r.progress.Done+1, r.progress.Done+2)
	}
	r.rangeSettings = plain("SET LOCAL lock_timeout = " + cluster.Millis(cmp.Or(r.File.LockTimeout, batchLockTimeout)))
	defer func() { r.rangeSettings = nil }()
	pace := newPacer(r)
	for done := r.progress.Done; r.progress.Done == done; {
		start := time.Now()
		err := r.tryRange(ctx, statement, key, pace.size)
		if err == nil {
			r.report(key, "")
			err = pace.afterBatch(ctx, time.Since(start), func(why string) { r.report(key, why) })
		} else if err = r.takeBack(ctx, err); sqlstate.Is(err, sqlstate.LockNotAvailable, sqlstate.DeadlockDetected) {
			r.report(key, "rows or a table that another transaction has locked")
			err = pace.afterConflict(ctx, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// takeBack rolls back a batch that failed. It returns nil if the next try may get past a policy.
func (r *run) takeBack(ctx context.Context, cause error) error {
	if ctx.Err() != nil || r.IsClosed() {
		return cause
	}
	if _, err := r.Send(ctx, sqltext.Stmt("ROLLBACK")); err != nil {
		return errors.Join(cause, err)
	}
	if r.rows.learn(cause) {
		return nil
	}
	return cause
}

func (r *run) report(key primaryKey, waiting string) {
	if r.Report == nil {
		return
	}
	b := Backfill{Done: float64(r.progress.Done), Waiting: waiting}
	if at := r.progress.Place; at != nil {
		b.Rows = at.Rows
		b.Done += min(float64(at.Rows)/max(key.rows, 1), 0.99)
	}
	b.Done /= float64(len(r.Script().Ranges))
	r.Report(b)
}

// tryRange runs the statement on the next range of up to size rows, and moves r.progress past it.
func (r *run) tryRange(ctx context.Context, statement source.Range, key primaryKey, size int) error {
	before := r.progress
	at := place{Key: key.types}
	if before.Place != nil {
		at = *before.Place
	} else {
		last, err := r.look(ctx, key.lastSQL())
		if err != nil {
			return err
		}
		at.Last = last
	}
	// Once the statement is done, the progress is that of the next.
	after := progress{Version: before.Version, Done: before.Done + 1, Digest: statement.Chain(before.Digest)}
	if at.Last == nil {
		r.progress = after // the table is empty
		return r.mark(ctx, &after)
	}
	end, err := r.look(ctx, key.endSQL(at, size))
	if err != nil {
		return err
	}
	if end == nil || end[0] == "t" {
		end = at.Last
	} else {
		end = end[1:]
		after = before
		after.Started = statement.Chain(before.Digest)
		after.Place = &place{Key: at.Key, After: end, Last: at.Last, Rows: at.Rows + int64(size)}
	}
	if err := r.runRange(ctx, statement, key.between(statement.Alias, at.After, end), &after); err != nil {
		return err
	}
	r.progress = after
	return nil
}

// look returns the first row of a query that has to see every row of its table, or nil.
func (r *run) look(ctx context.Context, sql string) ([]string, error) {
	r.rows = rowSecurity{denials: r.rows.denials}
	t := r.begin(source.Step{Commands: []source.Command{{SQL: sql}}})
	defer r.edges.Add(1)
	t.held.add(nil, portableOutput...)
	if err := t.hold(ctx, allStatements); err != nil {
		return nil, err
	}
	t.held.add(nil, sqltext.Stmt("ROLLBACK"))
	replies, err := r.flush(ctx, &t.held)
	if err != nil {
		return nil, err
	}
	return slices.Concat(replies[len(replies)-2]...), nil
}

var portableOutput = plain(
	"SET LOCAL DateStyle = ISO", "SET LOCAL IntervalStyle = iso_8601", "SET LOCAL extra_float_digits = 3")

var errRangeUnused = errors.New("it has the batch directive, but did not call tenantmig.BatchRange, " +
	"so each batch would change every row")

// runRange commits one range's work together with mark.
func (r *run) runRange(ctx context.Context, statement source.Range, condition string, mark *progress) error {
	r.rows = rowSecurity{denials: r.rows.denials}
	if !r.Script().IsGo() {
		return r.tryAtomic(ctx, source.Step{Commands: []source.Command{statement.Within(condition)}}, mark)
	}
	ctx, cancel := context.WithTimeout(ctx, r.limit)
	defer cancel()
	defer r.edges.Add(1)
	r.current = &currentRange{condition: condition, mark: mark}
	r.gate, r.record = newGate(r.Abort), nil
	return r.superviseGo(context.WithValue(ctx, rangeKey{}, r.current))
}

// currentRange is the batch that a Go migration is called for.
type currentRange struct {
	condition string
	mark      *progress
	asked     atomic.Bool
}

type rangeKey struct{}

// RangeOf returns the condition on the rows that a Go migration is to change in this call.
func RangeOf(ctx context.Context) string {
	current, ok := ctx.Value(rangeKey{}).(*currentRange)
	if !ok {
		return "true"
	}
	current.asked.Store(true)
	return current.condition
}
