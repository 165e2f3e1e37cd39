package rollout

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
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
	// alone holds the IDs of the tenants that a group has passed by.
	alone sync.Map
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
