package tenantmig

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

const (
	// trustFor is how long after a heartbeat the cache is believed. It bounds how
	// long an instance whose listener went silent can miss bad news.
	trustFor    = 5 * time.Second
	beatTimeout = 3 * time.Second
)

// presence is this instance's one standing connection. On it the instance hears
// bad news, reads the controls, and shows that it is alive.
type presence struct {
	m *Migrator
	// id is unique. name is for people.
	id, name string
	// Heartbeats come every interval, and each is good for life.
	interval, life time.Duration

	controls atomic.Pointer[registry.Controls]
	// changed is raised when the controls change, or failed tenants are to be retried.
	changed signal
	// waitedFor holds the contract files that this build has had to do without.
	waitedFor sync.Map

	mu      sync.Mutex
	started atomic.Bool
	// build is the plan that this instance serves with, or nil for a tool.
	build  *source.Plan
	cancel context.CancelFunc
	done   chan struct{}
}

func newPresence(m *Migrator) *presence {
	host, _ := os.Hostname()
	freeze := m.config.FreezeTimeout
	return &presence{m: m, id: rand.Text(), name: fmt.Sprintf("%s:%d", host, os.Getpid()), interval: min(freeze/10, 2*time.Second), life: freeze * 7 / 10}
}

// sessionName is the application_name of an instance's migration sessions.
func sessionName(instanceID string) string { return "tenantmig session " + instanceID }

// start enters the instance in the registry, once.
func (p *presence) start(ctx context.Context, build *source.Plan) error {
	if p.started.Load() {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.started.Load() {
		return nil
	}
	if p.m.life.open.Err() != nil {
		return ErrClosed
	}
	p.build = build
	if err := p.join(ctx); err != nil {
		return err
	}
	conn, err := p.connect(ctx)
	if err != nil {
		return err
	}
	ctx, p.cancel = context.WithCancel(context.Background())
	p.done = make(chan struct{})
	p.started.Store(true)
	go p.loop(ctx, conn)
	return nil
}

func (p *presence) join(ctx context.Context) error {
	return p.m.registry.Join(ctx, p.id, p.name, p.m.cluster.Names(), p.build, p.life)
}

// shareWaits pools waitedFor with the build's other instances, so that one that
// starts after the older build has gone serves the same tenants as they do.
func (p *presence) shareWaits(ctx context.Context) error {
	contracts := p.build.Contracts()
	if len(contracts) == 0 {
		return nil
	}
	var keys []string
	for _, f := range contracts {
		if _, waited := p.waitedFor.Load(f); waited {
			keys = append(keys, f.Key)
		}
	}
	keys, err := p.m.registry.WaitedFor(ctx, p.build, keys)
	for _, key := range keys {
		p.waitedFor.Store(p.build.ByKey(key), nil)
	}
	return err
}

func (p *presence) stop() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.started.Load() {
		return nil
	}
	p.cancel()
	<-p.done
	ctx, cancel := engine.Detach(context.Background())
	defer cancel()
	if err := p.m.registry.Leave(ctx, []string{p.id}, true); err != nil {
		return fmt.Errorf("tenantmig: other instances will take up to FreezeTimeout to learn that this one closed: %w", err)
	}
	return nil
}

// connect starts listening. Whatever was cached before may have missed news.
func (p *presence) connect(ctx context.Context) (*pgx.Conn, error) {
	pooled, err := p.m.home().Control().Acquire(ctx)
	if err != nil {
		return nil, err
	}
	conn := pooled.Hijack()
	if err = p.m.registry.Listen(ctx, conn); err == nil {
		p.hear(registry.EverythingChanged)
		_, err = p.beat(ctx, conn)
	}
	if err != nil {
		cluster.HangUp(conn)
		return nil, err
	}
	return conn, nil
}

func (p *presence) loop(ctx context.Context, conn *pgx.Conn) {
	defer close(p.done)
	for {
		err := p.serve(ctx, conn)
		p.m.cache.trustedUntil.Store(0)
		if ctx.Err() == nil {
			p.m.config.Logger.Warn("tenantmig: lost the listening connection; tenants are looked up until it is back", "error", err)
			p.m.home().Control().Reset()
			p.m.recheck(p.m.router.Active()...)
		}
		cluster.HangUp(conn)
		for tries := 0; err != nil; tries++ {
			if sleep(ctx, backoff(tries, 50*time.Millisecond, p.interval/2), nil) != nil {
				return
			}
			attempt, cancel := context.WithTimeout(ctx, trustFor)
			conn, err = p.connect(attempt)
			cancel()
		}
	}
}

// serve listens and beats until the connection fails or ctx ends.
func (p *presence) serve(ctx context.Context, conn *pgx.Conn) error {
	for since := time.Now(); ; {
		if err := p.listen(ctx, conn); err != nil {
			return err
		}
		controls, err := p.beat(ctx, conn)
		if err != nil {
			return err
		}
		// After an outage everyone is overdue. They get time to come back.
		if time.Since(since) > 2*p.interval {
			p.m.reap(ctx, controls)
		}
	}
}

// listen hears news for one interval, or until the controls change.
func (p *presence) listen(ctx context.Context, conn *pgx.Conn) error {
	waiting, cancel := context.WithTimeout(ctx, p.interval)
	defer cancel()
	for {
		n, err := conn.WaitForNotification(waiting)
		switch {
		case n != nil:
			if p.hear(n.Payload); n.Payload == registry.ControlsChanged {
				return nil
			}
		case waiting.Err() != nil && !conn.IsClosed():
			return ctx.Err()
		default:
			return err
		}
	}
}

func (p *presence) hear(payload string) {
	m := p.m
	if id, ok := registry.ChangedTenant(payload); ok {
		m.cache.forget(id)
		m.recheck(id)
	} else if payload != registry.ControlsChanged {
		m.cache.forgetAll()
		m.recheck(m.router.Active()...)
	}
	p.changed.raise()
}

func (p *presence) beat(ctx context.Context, conn *pgx.Conn) (*registry.Controls, error) {
	ctx, cancel := context.WithTimeout(ctx, beatTimeout)
	defer cancel()
	sent := p.m.cache.now()
	controls, err := p.m.registry.Beat(ctx, conn, p.id, p.life)
	if err != nil {
		return nil, err
	}
	p.store(controls)
	if !slices.ContainsFunc(controls.Instances, func(i registry.Instance) bool { return i.ID == p.id }) {
		// We were taken for dead.
		if err := p.join(ctx); err != nil {
			return nil, err
		}
	}
	// News that came with the reply must be heard before the cache is trusted anew.
	cancel()
	for n, _ := conn.WaitForNotification(ctx); n != nil; n, _ = conn.WaitForNotification(ctx) {
		p.hear(n.Payload)
	}
	p.m.cache.trustedUntil.Store(int64(sent + trustFor))
	return controls, nil
}

func (p *presence) store(next *registry.Controls) {
	if p.m.plan != nil {
		for _, f := range p.m.plan.Contracts() {
			if len(lacking(f, next)) > 0 {
				p.waitedFor.Store(f, nil)
			}
		}
	}
	for {
		old := p.controls.Load()
		if old != nil && old.Version > next.Version && p.m.cache.now() < time.Duration(p.m.cache.trustedUntil.Load()) {
			return // overtaken by a later read; after an outage, a lower version may be a restored database
		}
		if p.controls.CompareAndSwap(old, next) {
			if old != nil && old.Version != next.Version {
				p.changed.raise()
			}
			return
		}
	}
}

// last returns the controls as last read. They have been read once any tenant has.
func (p *presence) last() *registry.Controls { return p.controls.Load() }

// current returns controls that are at most a heartbeat old.
func (p *presence) current(ctx context.Context) (*registry.Controls, error) {
	if p.started.Load() {
		return p.last(), nil
	}
	return p.refresh(ctx)
}

func (p *presence) refresh(ctx context.Context) (*registry.Controls, error) {
	controls, err := p.m.registry.Controls(ctx)
	if err == nil {
		p.store(controls)
	}
	return controls, err
}

// reap ends the sessions of instances that have stopped reporting. The server's
// own timeouts end a silent session, but not one in the middle of a long statement.
func (m *Migrator) reap(ctx context.Context, controls *registry.Controls) {
	var ids, names []string
	for _, instance := range controls.Instances {
		if instance.Overdue > 0 && instance.ID != m.presence.id {
			ids, names = append(ids, instance.ID), append(names, sessionName(instance.ID))
		}
	}
	if len(ids) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, m.presence.interval)
	defer cancel()
	var all sync.WaitGroup
	for _, name := range m.cluster.Names() {
		server, _ := m.cluster.Server(name)
		all.Go(func() { _ = server.EndSessions(ctx, names) })
	}
	all.Wait()
	ctx, cancel = engine.Detach(ctx)
	defer cancel()
	if err := m.registry.Leave(ctx, ids, false); err == nil {
		m.config.Logger.Warn("tenantmig: removed instances that stopped reporting", "count", len(ids))
	}
}
