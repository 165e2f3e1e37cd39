package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"slices"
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

	mu       sync.Mutex
	queue    []*registry.Row
	batch    int
	pickedAt time.Time
	measured bool
}

// next returns a tenant to migrate. It returns errNothingToDo when none is
// left, or the control that holds the work.
func (p *picker) next(ctx context.Context) (*registry.Row, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if err := p.goal.held(p.m.plan, nil, p.m.presence.last()); err != nil {
			p.queue = nil
			return nil, err
		}
		if len(p.queue) > 0 && ctx.Err() == nil {
			row := p.queue[0]
			p.queue = p.queue[1:]
			return row, nil
		}
		finished := p.finished.next()
		wait, err := p.refill(ctx)
		if err != nil {
			return nil, err
		}
		if len(p.queue) == 0 {
			if err := sleep(ctx, wait, finished); err != nil {
				return nil, err
			}
		}
	}
}

// refill fills the queue, or returns how long to wait.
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
	if time.Since(p.pickedAt) < 250*time.Millisecond {
		p.batch = min(2*p.batch, maxBatch)
	} else {
		p.batch = max(1, p.batch/4)
	}
	p.pickedAt = time.Now()
	p.queue, err = m.registry.Pick(ctx, want, wave.Number, p.batch)
	p.queue = slices.DeleteFunc(p.queue, func(row *registry.Row) bool { return m.inFlight(row.ID) })
	if len(p.queue) == 0 {
		p.batch = 1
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
// before and after surround each tenant; after is told how it went.
func (p *picker) work(ctx context.Context, workers int, before func(), after func(*landing)) error {
	var all sync.WaitGroup
	errs := make([]error, workers)
	for i := range workers {
		all.Go(func() {
			for {
				before()
				row, err := p.next(ctx)
				if err != nil {
					errs[i] = err
					return
				}
				var l *landing
				select {
				case result := <-p.m.fly(row, p.goal, false):
					l = landed(result)
				case <-ctx.Done():
					errs[i] = ctx.Err()
					return
				}
				if l.err == nil {
					p.m.cache.drop(row.ID)
				}
				p.finished.raise()
				after(l)
			}
		})
	}
	all.Wait()
	return cmp.Or(append(slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, errNothingToDo) }), errNothingToDo)...)
}
