package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Ensure returns a tenant once it can be served, migrating it first if need be.
// It is the middleware's work, for jobs. It waits until ctx ends, and the
// migration carries on after that.
func (m *Migrator) Ensure(ctx context.Context, id string) (Tenant, error) {
	e, err := m.resolve(ctx, id, 0)
	if err != nil {
		return Tenant{}, err
	}
	return e.tenant, nil
}

// resolve returns the entry of a tenant that may be served. It waits for up to
// timeout, if that is not 0.
func (m *Migrator) resolve(ctx context.Context, id string, timeout time.Duration) (*entry, error) {
	if m.life.open.Err() != nil {
		return nil, unavailable(clip(id, MaxIDLength), ErrClosed)
	}
	e, recent := m.cache.get(id)
	if e == nil || !m.ready(e) {
		if !recent {
			e = nil
		}
		var err error
		if e, err = m.await(ctx, id, e, timeout); err != nil {
			return nil, err
		}
	}
	if e.tenant.Server != cluster.HomeServer {
		if err := m.cluster.Check(ctx, e.tenant.Server); err != nil {
			return nil, unavailable(id, err)
		}
	}
	if e.tenant.Isolation == SharedTables {
		if err := m.checkPolicies(ctx, e); err != nil {
			return nil, unavailable(id, err)
		}
	}
	if len(e.pending) > 0 {
		m.catchUp(e)
	}
	return e, nil
}

func (m *Migrator) ready(e *entry) bool {
	if e.refusal != nil || e.row == nil {
		return e.refusal == nil
	}
	unit := e.row.Unit()
	return !suspect(unit) && !unbuilt(unit) && m.required(e) == nil
}

// required returns the last file that a tenant needs before it is served, or nil.
// A contract file is not needed by a build that has had to do without it, nor,
// while it cannot be applied, if no other kind of file follows it. Otherwise one
// bad contract file would take down tenants that were being served.
func (m *Migrator) required(e *entry) *source.File {
	return required(e.pending, e.set, m.config.MinVersion, func(rest []*source.File) bool {
		unit, controls := e.row.Unit(), m.presence.last()
		if _, waited := m.presence.waitedFor.Load(rest[0]); waited {
			return true
		}
		stuck := unit.State == registry.Failed || goal{gentle: true}.held(m.plan, unit, controls) != nil
		return stuck && !slices.ContainsFunc(rest, func(f *source.File) bool { return !f.Contract })
	})
}

// await is the slow path of resolve. e is a recent entry, or nil.
func (m *Migrator) await(ctx context.Context, id string, e *entry, timeout time.Duration) (_ *entry, err error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	if e == nil {
		if e, err = m.lookup(ctx, id); err != nil {
			return nil, unavailable(id, err)
		}
	}
	start, waited := time.Now(), false
	defer func() {
		if waited {
			m.emit(Event{Kind: EventWaited, Tenant: id, Duration: time.Since(start), Err: err})
		}
	}()
	for !m.ready(e) {
		if e.refusal != nil {
			return nil, e.refusal
		}
		g := goal{lane: requestLane, last: m.required(e)}
		// A failed tenant is refused from the cache: it is never tried once per request.
		if err := g.permits(m.plan, e.row.Unit(), m.presence.last()); errors.Is(err, ErrMigrationFailed) && !mayPass(err) {
			return nil, tenantError(id, err)
		}
		waited = true
		if e, err = m.follow(ctx, e, g); err != nil {
			return nil, err
		}
	}
	return e, nil
}

// follow waits for the tenant's flight, and returns a newer entry.
func (m *Migrator) follow(ctx context.Context, e *entry, g goal) (*entry, error) {
	id := e.tenant.ID
	flight := m.fly(e.row.Unit(), g, true)
	// The flight may be going past MinVersion, or queueing while another instance does the work.
	poll := time.Second
	if m.config.MinVersion > 0 {
		poll = 50 * time.Millisecond
	}
	for ; ; poll = min(2*poll, time.Second) {
		select {
		case <-ctx.Done():
			return nil, tenantError(id, fmt.Errorf("%w: %w", ErrMigrating, ctx.Err()))
		case result := <-flight:
			return m.afterFlight(ctx, e, landed(result))
		case <-time.After(jitter(poll, poll/4)):
			if next, err := m.lookup(ctx, id); err == nil && (next.refusal != nil || m.ready(next)) {
				return next, nil
			}
		}
	}
}

func (m *Migrator) afterFlight(ctx context.Context, e *entry, l *landing) (*entry, error) {
	id := e.tenant.ID
	switch err := l.err; {
	case err == nil && e.row.Host == nil && l.row.Serial == e.row.Serial && l.row.Version > e.row.Version:
		if next := m.newEntry(&l.row, e.readAt); m.cache.replace(e, next) {
			return next, nil
		}
	case err != nil && m.life.open.Err() != nil:
		return nil, unavailable(id, ErrClosed)
	case err == nil, l.goal.lane != requestLane, errors.Is(err, errNothingToDo), errors.Is(err, ErrSuspended), errors.Is(err, ErrNotFound),
		worthWaiting(err):
	case errors.Is(err, ErrMigrationFailed):
		m.cache.drop(id)
		// The tenant may be able to do without the file that failed.
		if next, _ := m.lookup(ctx, id); next != nil && m.ready(next) {
			return next, nil
		}
		return nil, tenantError(id, err)
	default:
		return nil, unavailable(id, err)
	}
	next, err := m.lookup(ctx, id)
	if ctx.Err() != nil && err != nil {
		return nil, tenantError(id, fmt.Errorf("%w: %w", ErrMigrating, ctx.Err()))
	}
	if err != nil {
		return nil, unavailable(id, err)
	}
	return next, nil
}

// lookup reads a tenant from the registry. Callers share the query, unless bad news has come since it began.
func (m *Migrator) lookup(ctx context.Context, id string) (*entry, error) {
	epoch := m.cache.epoch.Load()
	id = strings.Clone(id)
	done := m.cache.lookups.DoChan(strconv.FormatUint(epoch, 10)+" "+id, func() (any, error) {
		if !m.life.enter() {
			return nil, ErrClosed
		}
		defer m.life.work.Done()
		// A pooled connection may have died, or gone silent.
		first, cancel := context.WithTimeout(m.life.open, beatTimeout)
		defer cancel()
		e, err := m.read(first, id)
		for tries := 0; err != nil && engine.Transient(err) && tries < 2; tries++ {
			e, err = m.read(m.life.open, id)
		}
		if err == nil {
			m.cache.put(e, epoch)
		}
		return e, err
	})
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case result := <-done:
		e, _ := result.Val.(*entry)
		return e, result.Err
	}
}

func (m *Migrator) read(ctx context.Context, id string) (*entry, error) {
	readAt := m.cache.now()
	if _, err := m.presence.current(ctx); err != nil {
		return nil, err
	}
	row, err := m.registry.Get(ctx, id)
	if errors.Is(err, ErrNotFound) || err == nil && row.Status == registry.Deleting {
		return &entry{tenant: Tenant{ID: id}, refusal: tenantError(id, ErrNotFound), readAt: readAt}, nil
	}
	if err != nil {
		return nil, err
	}
	return m.newEntry(row, readAt), nil
}

func (m *Migrator) newEntry(row *registry.Row, readAt time.Duration) *entry {
	unit := row.Unit()
	e := &entry{tenant: tenantOf(row), role: unit.Role, standing: m.cache.standingOf(m.plan, unit.Set), readAt: readAt}
	switch {
	case row.Status == registry.Suspended:
		e.refusal = tenantError(row.ID, ErrSuspended)
	case row.Status != registry.Active:
		e.refusal = unavailable(row.ID, fmt.Errorf("its status is %q", row.Status))
	case row.Fenced:
		e.refusal = unavailable(row.ID, errors.New("it is moving"))
	case schemaLost(unit):
		e.refusal = tenantError(row.ID, failed(unit))
	case m.plan == nil && (unbuilt(unit) || suspect(unit)):
		e.refusal = unavailable(row.ID, errNoMigrations)
	case len(e.pending) > 0 || suspect(unit) || unbuilt(unit):
		e.row = row
	}
	return e
}

// catchUpEvery is how often requests may start a catch-up for one tenant.
const catchUpEvery = 2 * time.Second

// catchUp migrates a served tenant behind its request. That is background work,
// so the breaker and the waves hold it.
func (m *Migrator) catchUp(e *entry) {
	now, due := m.cache.now(), e.catchUpAt.Load()
	if int64(now) < due {
		return
	}
	g, controls := goal{lane: behindLane, gentle: true}, m.presence.last()
	if files, _ := runnable(e.pending, controls); len(files) == 0 || !e.catchUpAt.CompareAndSwap(due, int64(now+catchUpEvery)) {
		return
	}
	// A request's flight stops at MinVersion, and may not have landed yet. Any other goes all the way.
	if lane, flying := m.flights.active.Load(e.row.Unit().ID); flying && lane != requestLane || g.held(m.plan, nil, controls) != nil {
		return
	}
	m.life.spawn(func() {
		ctx := m.life.open
		current, err := m.lookup(ctx, e.tenant.ID)
		if err != nil || current.row == nil {
			return
		}
		current.catchUpAt.Store(int64(now + catchUpEvery))
		unit := current.row.Unit()
		if !m.waveIsOpen(ctx, unit.Wave) {
			return
		}
		l := landed(<-m.fly(unit, g, true))
		if l.goal.lane == requestLane && l.err == nil {
			l = landed(<-m.fly(&l.row, g, true))
		}
		if l.err == nil {
			m.cache.drop(e.tenant.ID)
		}
	})
}
