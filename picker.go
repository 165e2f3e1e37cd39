package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

const maxBatch = 256

// picker hands the tenants that are behind to one process's workers: wave by
// wave, smallest first. It reserves them in the registry, so that other
// processes take different ones.
type picker struct {
	m    *Migrator
	goal goal
	// poll is the pause while the remaining tenants are with others, or resting.
	poll time.Duration
	// finished is raised when a worker is through with a tenant.
	finished signal

	// queue holds the tenants that are reserved. refilling is held by the one worker that adds to it.
	queue     chan *registry.Row
	refilling sync.Mutex
	batch     int
	pickedAt  time.Time
	measured  bool
}

func newPicker(m *Migrator, g goal, poll time.Duration) *picker {
	return &picker{m: m, goal: g, poll: poll, queue: make(chan *registry.Row, 2*maxBatch)}
}

// next returns a tenant to migrate. It returns errNothingToDo when none is
// left, or the control that holds the work.
func (p *picker) next(ctx context.Context) (*registry.Row, error) {
	// When the work goes quickly, one worker fetches more while the others use up the rest.
	if n := len(p.queue); n > 0 && n < maxBatch/8 && p.refilling.TryLock() {
		if p.batch >= maxBatch/4 {
			_, _ = p.refill(ctx) // an error comes up again once the queue is empty
		}
		p.refilling.Unlock()
	}
	if row, err := p.pop(ctx); row != nil || err != nil {
		return row, err
	}
	p.refilling.Lock()
	defer p.refilling.Unlock()
	for {
		if row, err := p.pop(ctx); row != nil || err != nil {
			return row, err
		}
		finished := p.finished.next()
		wait, err := p.refill(ctx)
		if err == nil && len(p.queue) == 0 {
			err = sleep(ctx, wait, finished)
		}
		if err != nil {
			return nil, err
		}
	}
}

func (p *picker) pop(ctx context.Context) (*registry.Row, error) {
	if err := cmp.Or(ctx.Err(), p.goal.held(p.m.plan, nil, p.m.presence.last())); err != nil {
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
func (p *picker) refill(ctx context.Context) (time.Duration, error) {
	m := p.m
	want, err := m.wanted(ctx, p.goal)
	if err != nil {
		return 0, err
	}
	wave, open, err := m.openWave(ctx, want)
	if err != nil || !open {
		return 0, cmp.Or(err, errNothingToDo)
	}
	if wave.Soaking > 0 {
		return min(wave.Soaking, time.Second), nil
	}
	if !p.measured {
		p.measured = true
		if err := m.measure(ctx, want.Servers); err != nil {
			m.config.Logger.Warn("tenantmig: could not measure the schemas; their order may be off", "error", err)
		}
	}
	// Batches grow while they go quickly. Slow work is picked one by one, so none is hoarded.
	if time.Since(p.pickedAt) < 400*time.Millisecond {
		p.batch = min(4*p.batch, maxBatch)
	} else {
		p.batch = max(1, p.batch/4)
	}
	p.pickedAt = time.Now()
	var flying []string
	for id := range m.flights.active.Range {
		flying = append(flying, id.(string))
	}
	rows, err := m.registry.Pick(ctx, want, wave.Number, p.batch, flying)
	if len(rows) < p.batch {
		p.batch = max(1, len(rows)/4)
	}
	for _, row := range rows {
		p.queue <- row
	}
	return p.poll, err
}

// wanted describes the rows on which a goal has work, on the servers that answer.
func (m *Migrator) wanted(ctx context.Context, g goal) (registry.Want, error) {
	want := registry.Want{Statuses: []string{registry.Active, registry.System}}
	if g.suspended {
		want.Statuses = append(want.Statuses, registry.Suspended)
	}
	sets, err := m.registry.SetsInUse(ctx)
	for _, set := range sets {
		if files := g.files(m.plan, set, m.presence.last()); len(files) > 0 {
			want.Sets, want.Keys = append(want.Sets, set.ID()), append(want.Keys, files[0].Key)
		}
	}
	if len(want.Sets) > 0 {
		want.Servers = m.cluster.Up(ctx)
	}
	return want, err
}

func (m *Migrator) openWave(ctx context.Context, want registry.Want) (registry.Wave, bool, error) {
	if len(want.Sets) == 0 {
		return registry.Wave{}, false, nil
	}
	return m.registry.OpenWave(ctx, want, m.presence.last().Soak)
}

// waveIsOpen reports whether background work may start on a wave.
func (m *Migrator) waveIsOpen(ctx context.Context, number int) bool {
	wave, err := m.recent.wave.get(ctx, 0, time.Second, func(ctx context.Context) (registry.Wave, error) {
		want, err := m.wanted(ctx, goal{})
		if err != nil {
			return registry.Wave{}, err
		}
		wave, open, err := m.openWave(ctx, want)
		if !open {
			return wave, cmp.Or(err, errNothingToDo)
		}
		return wave, err
	})
	return err == nil && (number < wave.Number || number == wave.Number && wave.Soaking == 0)
}

// sizesSQL estimates sizes from the statistics, in one pass and with no lock.
// A dedicated database goes by its rows written, as its catalog is out of reach.
const sizesSQL = `SELECT n.nspname, log(2, 1 + sum(greatest(c.relpages::bigint * 8192, pg_stat_get_live_tuples(c.oid) * 100)) / 65536)::smallint
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind = 'r' GROUP BY 1
	UNION ALL SELECT datname, log(2, 1 + greatest(tup_inserted - tup_deleted, 0) * 100 / 65536)::smallint FROM pg_stat_database WHERE datname LIKE 'tenant\_%'`

// measure refreshes the tenants' size classes, if that is due.
func (m *Migrator) measure(ctx context.Context, servers []string) error {
	if due, err := m.registry.TakeMeasuring(ctx); err != nil || !due {
		return err
	}
	var errs []error
	for _, server := range servers {
		errs = append(errs, m.withSession(ctx, cluster.Place{Server: server}, func(session *engine.Session) error {
			replies, err := session.Send(ctx, sqltext.Stmt(sizesSQL))
			if err != nil {
				return err
			}
			return m.registry.SetSizes(ctx, server, replies[0])
		}))
	}
	return errors.Join(errs...)
}

// work runs workers until the picker has nothing more for them, and returns why.
// before and after surround each tenant; after is told how it went. When ctx
// ends, work returns at once, and each worker finishes its tenant unseen.
func (p *picker) work(ctx context.Context, workers int, before func(), after func(*landing)) error {
	ended := make(chan error, workers)
	for range workers {
		if !p.m.life.spawn(func() { ended <- p.worker(ctx, before, after) }) {
			return ErrClosed
		}
	}
	why := errNothingToDo
	for range workers {
		select {
		case err := <-ended:
			if errors.Is(why, errNothingToDo) {
				why = err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return why
}

func (p *picker) worker(ctx context.Context, before func(), after func(*landing)) error {
	for {
		before()
		row, err := p.next(ctx)
		if err != nil {
			return err
		}
		if p.m.inFlight(row.ID) {
			continue // its reservation ran out while it queued, and it was picked again
		}
		l := p.m.flyHere(row, p.goal)
		if l.err == nil {
			p.m.cache.drop(row.ID)
		}
		p.finished.raise()
		after(l)
	}
}
