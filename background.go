package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/task"
)

// BatchRange returns an SQL condition on the rows that a Go migration is to change in this call. With
// "batch 1000 orders" in Config.GoDirectives, its RunTx is called for one range of the table's primary key
// after another. The condition names the table, so give that no alias. Under plain goose it is "true".
func BatchRange(ctx context.Context) string { return engine.RangeOf(ctx) }

// Finished reports whether the context's tenant has had the migration with the given version.
// A handler asks that of a background file. A "no" may be half a second old.
func (m *Migrator) Finished(ctx context.Context, version int64) (bool, error) {
	t, ok := FromContext(ctx)
	if !ok {
		return false, ErrNoTenant
	}
	d := m.directory
	e, err := d.resolve(ctx, t.ID, d.config.RequestTimeout)
	if err != nil || e.set.Has(source.Common, version) {
		return err == nil, err
	}
	// That another instance has finished it is not broadcast.
	if _, recent := d.cached(t.ID); !recent {
		if e, err = d.lookup(ctx, t.ID); err != nil {
			return false, errs.Unavailable(t.ID, err)
		}
	}
	return e.refusal == nil && e.set.Has(source.Common, version), e.refusal
}

// reportEvery is how often a long file reports, and so how soon it gives way.
const reportEvery = 200 * time.Millisecond

// supervise runs apply for a file that is in the background or in batches. Meanwhile it reports
// how far the file is, and stops it as soon as anything holds it or has to go ahead of it.
func (r *runner) supervise(
	ctx context.Context, c *claim, g policy.Goal, job engine.Job, apply func(context.Context, engine.Job) error,
) error {
	w := &fileWatch{base: r.base, row: *c.row, goal: g, file: job.File}
	job.Report = func(b engine.Backfill) { w.latest.Store(&b) }
	job.Rest = r.config.DelayBetween > 0 && g.Lane != policy.RequestLane && !job.Unserved
	job.Blocked = w.noteBlockers(job.Blocked)

	working, stop := context.WithCancelCause(ctx)
	watching, finish := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for task.Sleep(watching, reportEvery) == nil {
			if reason := w.step(ctx); reason != nil {
				stop(stopped{reason})
				return
			}
		}
	})
	err := apply(working, job)
	finish()
	watcher.Wait()
	stop(nil)

	if reason, ok := errors.AsType[stopped](context.Cause(working)); ok && err != nil {
		return reason
	}
	if err == nil && w.reported {
		_ = r.registry.EndBackfill(ctx, &w.row)
	}
	return err
}

// fileWatch is what supervise keeps of one file's run.
type fileWatch struct {
	*base
	row  registry.Row
	goal policy.Goal
	file *source.File

	latest   atomic.Pointer[engine.Backfill]
	reported bool
	// since and from are when the file first said how far it is, and how far that was.
	since time.Time
	from  float64
}

func (w *fileWatch) noteBlockers(also func(context.Context, []int32)) func(context.Context, []int32) {
	return func(ctx context.Context, pids []int32) {
		also(ctx, pids)
		if w.file.Batch == 0 {
			w.latest.Store(&engine.Backfill{Waiting: "the transaction of pid " + listPIDs(pids)})
		}
	}
}

// step reports once, and returns why the file must stop, or nil. While the registry is away, the file goes on.
func (w *fileWatch) step(ctx context.Context) error {
	if w.life.Closing() {
		return ErrClosed
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	w.reported = true
	now := w.row
	standing, err := w.registry.ReportBackfill(ctx, &now, w.file, w.progress())
	switch {
	case errors.Is(err, errs.ErrStale):
		return err
	case err != nil:
	case standing.Status != now.Status:
		return errs.ErrStale
	case standing.WayWanted && w.goal.GivesWay(w.file):
		return errs.ErrGaveWay
	default:
		now.Paused = standing.Paused
	}
	return w.goal.Held(w.plan, &now, w.monitor.Last())
}

func (w *fileWatch) progress() registry.Backfill {
	var b registry.Backfill
	latest := w.latest.Load()
	if latest == nil {
		return b
	}
	b.Rows, b.Done, b.Waiting = latest.Rows, latest.Done, latest.Waiting
	if w.since.IsZero() {
		w.since, w.from = time.Now(), b.Done
	}
	if gained := b.Done - w.from; gained > 0 {
		seconds := time.Since(w.since).Seconds() * (1 - b.Done) / gained
		b.TimeLeft = time.Duration(min(seconds, 1e9)+1) * time.Second
	}
	return b
}

var errAskedForWay = fmt.Errorf("%w, and was asked to give way", errs.ErrBusy)

// askForWay has any background file that is running on a row stop, if the goal has a file to go ahead of it.
// It reports whether it has asked.
func (r *runner) askForWay(ctx context.Context, row *registry.Row, g policy.Goal) bool {
	controls := r.monitor.Last()
	if controls == nil || !r.hasBackground(row) {
		return false
	}
	files := g.For(row).Files(r.plan, row.Set, controls)
	return len(files) > 0 && !files[0].Background && r.registry.AskForWay(ctx, row) == nil
}

func (r *runner) hasBackground(row *registry.Row) bool {
	return r.plan != nil && slices.ContainsFunc(r.plan.Pending(row.Set), policy.IsBackground)
}

// checkWay is errs.ErrGaveWay if the goal would start on a background file while another waits to go ahead.
func (r *runner) checkWay(ctx context.Context, row *registry.Row, g policy.Goal, controls *registry.Controls) error {
	if files := g.Files(r.plan, row.Set, controls); len(files) == 0 || !g.GivesWay(files[0]) {
		return nil
	}
	wanted, err := r.registry.WayWanted(ctx, row)
	if wanted {
		return errs.ErrGaveWay
	}
	return err
}
