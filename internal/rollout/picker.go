package rollout

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/task"
)

const maxBatch = 256

// Picker hands the tenants that are behind to one process's workers: wave by
// wave, smallest first. It reserves them in the registry, so that other
// processes take different ones.
type Picker struct {
	// Before, if set, is called before a worker takes a tenant. After is told how that went.
	Before func()
	After  func(id string, err error)
	// Groups lets a worker take several tenants at once while their files are quick.
	Groups bool

	*Rollouts
	goal policy.Goal
	// poll is the pause while the remaining tenants are with others, or resting.
	poll time.Duration
	// finished is raised when a worker is through with a tenant.
	finished task.Signal

	// queue holds the tenants that are reserved. refilling is held by the one worker that adds to it.
	queue     chan *registry.Row
	refilling sync.Mutex
	batch     int
	pickedAt  time.Time
	measured  bool
}

// NewPicker returns a picker of the tenants on which a goal has work.
func (r *Rollouts) NewPicker(g policy.Goal, poll time.Duration) *Picker {
	return &Picker{Rollouts: r, goal: g, poll: poll, queue: make(chan *registry.Row, 2*maxBatch)}
}

// Work runs workers until the picker has nothing more for them, and returns why:
// errs.ErrNothingToDo, or the control that holds the work. When ctx ends, Work
// returns at once, and each worker finishes its tenant unseen.
func (p *Picker) Work(ctx context.Context, workers int) error {
	ended := make(chan error, workers)
	for range workers {
		if !p.Life.Go(func() { ended <- p.worker(ctx) }) {
			return errs.ErrClosed
		}
	}
	why := errs.ErrNothingToDo
	for range workers {
		select {
		case err := <-ended:
			if errors.Is(why, errs.ErrNothingToDo) {
				why = err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return why
}

func (p *Picker) worker(ctx context.Context) error {
	// pace is how long this worker's last tenants took, each.
	pace := groupTime
	for {
		if p.Before != nil {
			p.Before()
		}
		row, err := p.next(ctx)
		if err != nil {
			return err
		}
		rows := p.groupFrom(ctx, row, pace)
		start := time.Now()
		if n := p.attempt(ctx, rows); n > 0 {
			pace = time.Since(start) / time.Duration(n)
		}
	}
}

const (
	// groupTime is how long a group should take, and so how long a request may have to wait for one.
	groupTime          = 50 * time.Millisecond
	minGroup, maxGroup = 4, 32
)

// groupFrom adds to a tenant those from the queue that fit in groupTime.
func (p *Picker) groupFrom(ctx context.Context, first *registry.Row, pace time.Duration) []*registry.Row {
	rows := []*registry.Row{first}
	size := min(int(groupTime/max(pace, 1)), maxGroup, 1+len(p.queue)/2)
	for p.Groups && size >= minGroup && len(rows) < size {
		row, _ := p.pop(ctx)
		if row == nil {
			break
		}
		rows = append(rows, row)
	}
	// A reservation may have run out while it queued, and its tenant have been picked again.
	return slices.DeleteFunc(rows, func(row *registry.Row) bool { return p.Core.IsRunning(row.ID) })
}

// attempt returns how many of the rows it has tried.
func (p *Picker) attempt(ctx context.Context, rows []*registry.Row) (tried int) {
	results := slices.Repeat([]error{errs.ErrPassedBy}, len(rows))
	if len(rows) > 1 {
		results = p.Core.AttemptGroup(rows, p.goal)
	}
	var passedBy []*registry.Row
	for i, row := range rows {
		if errors.Is(results[i], errs.ErrPassedBy) {
			passedBy = append(passedBy, row)
		} else {
			p.finish(row, results[i])
			tried++
		}
	}
	// The first may be slow, so other workers get the rest.
	for i, row := range passedBy {
		if i > 0 {
			p.enqueue(row)
			p.finished.Raise()
		}
	}
	if len(passedBy) > 0 && ctx.Err() == nil {
		p.finish(passedBy[0], p.Core.Attempt(passedBy[0], p.goal))
		tried++
	}
	return tried
}

// enqueue drops a tenant if the queue is full. It is picked again when its reservation has run out.
func (p *Picker) enqueue(row *registry.Row) {
	select {
	case p.queue <- row:
	default:
	}
}

func (p *Picker) finish(row *registry.Row, err error) {
	if err == nil {
		p.Core.Expire(row.ID)
	}
	p.finished.Raise()
	p.After(row.ID, err)
}

// next returns a tenant to migrate, or why there is none.
func (p *Picker) next(ctx context.Context) (*registry.Row, error) {
	p.refillAhead(ctx)
	if row, err := p.pop(ctx); row != nil || err != nil {
		return row, err
	}
	p.refilling.Lock()
	defer p.refilling.Unlock()
	for {
		if row, err := p.pop(ctx); row != nil || err != nil {
			return row, err
		}
		finished := p.finished.Next()
		wait, err := p.refill(ctx)
		if err == nil && len(p.queue) == 0 {
			err = task.SleepOrWake(ctx, wait, finished)
		}
		if err != nil {
			return nil, err
		}
	}
}

// refillAhead lets one worker fetch more while the others use up the rest, if the work goes quickly.
func (p *Picker) refillAhead(ctx context.Context) {
	left := len(p.queue)
	runningLow := left > 0 && left < maxBatch/2
	if !runningLow || !p.refilling.TryLock() {
		return
	}
	defer p.refilling.Unlock()
	if p.batch >= maxBatch/4 {
		_, _ = p.refill(ctx) // an error comes up again once the queue is empty
	}
}

func (p *Picker) pop(ctx context.Context) (*registry.Row, error) {
	if err := cmp.Or(ctx.Err(), p.goal.Held(p.Plan, nil, p.Monitor.Last())); err != nil {
		return nil, err
	}
	select {
	case row := <-p.queue:
		return row, nil
	default:
		return nil, nil
	}
}

// refill adds to the queue, and returns how long to wait if that is still empty.
func (p *Picker) refill(ctx context.Context) (time.Duration, error) {
	want, err := p.wanted(ctx, p.goal)
	if err != nil {
		return 0, err
	}
	wave, err := p.lowest(ctx, want)
	if err != nil {
		return 0, err
	}
	if wave.Soaking > 0 {
		return min(wave.Soaking, time.Second), nil
	}
	if !p.measured {
		p.measured = true
		if err := p.measure(ctx, want.Servers); err != nil {
			p.Logger.Warn("tenantmig: could not measure the schemas; their order may be off", "error", err)
		}
	}
	// Batches grow while they go quickly. Slow work is picked one by one, so none is hoarded.
	if time.Since(p.pickedAt) < 400*time.Millisecond {
		p.batch = min(4*p.batch, maxBatch)
	} else {
		p.batch = max(1, p.batch/4)
	}
	p.pickedAt = time.Now()
	rows, err := p.Registry.Pick(ctx, want, wave.Number, p.batch, p.Core.Running())
	if len(rows) < p.batch {
		p.batch = max(1, len(rows)/4)
	}
	for _, row := range rows {
		p.enqueue(row)
	}
	return p.poll, err
}

// sizesSQL estimates sizes from the statistics, in one pass and with no lock.
// A dedicated database goes by its rows written, as its catalog is out of reach.
const sizesSQL = `
	SELECT n.nspname,
		log(2, 1 + sum(greatest(c.relpages::bigint * 8192, pg_stat_get_live_tuples(c.oid) * 100)) / 65536)::smallint
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind = 'r' GROUP BY 1
	UNION ALL
	SELECT datname, log(2, 1 + greatest(tup_inserted - tup_deleted, 0) * 100 / 65536)::smallint
	FROM pg_stat_database WHERE datname LIKE 'tenant\_%'`

// measure refreshes the tenants' size classes, if that is due.
func (p *Picker) measure(ctx context.Context, servers []string) error {
	if due, err := p.Registry.TakeMeasuring(ctx); err != nil || !due {
		return err
	}
	var faults []error
	for _, server := range servers {
		err := p.Engine.WithSession(ctx, cluster.Place{Server: server}, func(session *engine.Session) error {
			replies, err := session.Send(ctx, sqltext.Stmt(sizesSQL))
			if err != nil {
				return err
			}
			return p.Registry.SetSizes(ctx, server, replies[0])
		})
		faults = append(faults, err)
	}
	return errors.Join(faults...)
}
