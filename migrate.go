package tenantmig

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// migrate makes one attempt to bring a schema to a goal, and keeps row current.
// Requests, the orchestrator, rollouts, provisioning and moves all come here,
// each within a flight (see dedup.go).
func (m *Migrator) migrate(ctx context.Context, row *registry.Row, g goal) error {
	if m.plan == nil {
		return errNoMigrations
	}
	controls, err := m.presence.current(ctx)
	if err != nil {
		return err
	}
	if err := g.permits(m.plan, row, controls); err != nil {
		return err
	}
	session, leave, err := m.connect(ctx, row, g.lane)
	if err != nil {
		return err
	}
	defer leave() // resets the connection and unlocks

	c, err := m.claim(ctx, session, row, controls.Version, g.mayResume(m.plan, row.Set)) // locks, then claims
	if err != nil {
		return err
	}
	if err = c.reconcile(ctx); err == nil {
		err = m.run(ctx, c, g, controls)
	}
	if err = c.release(ctx, err, g.blame(m.plan, row.Set)); err == nil {
		m.emit(Event{Kind: EventMigrated, Tenant: row.ID, Version: row.SchemaVersion, Duration: time.Since(c.since)})
	}
	return err
}

// run applies the files that the history lacks. Between files it heeds Close
// and any change of the controls.
func (m *Migrator) run(ctx context.Context, c *claim, g goal, controls *registry.Controls) error {
	if g.actsAs != nil {
		c.tenant = g.actsAs
	}
	files, err := m.filesFor(c, g, controls)
	for err == nil && len(files) > 0 {
		if m.life.open.Err() != nil {
			return stopped{ErrClosed}
		}
		var seen int64
		if seen, err = m.runFile(ctx, c, g, files[0], len(files) == 1); err != nil || len(files) == 1 {
			return err
		}
		if files = files[1:]; seen == controls.Version {
			continue
		}
		if seen == 0 {
			return stopped{errStale}
		}
		if controls, err = m.presence.refresh(ctx); err != nil {
			return err
		}
		if reason := g.held(m.plan, c.row, controls); reason != nil {
			return stopped{reason}
		}
		files, err = m.filesFor(c, g, controls)
	}
	return err
}

// filesFor is goal.files for a claimed schema, whose set is now the history's.
func (m *Migrator) filesFor(c *claim, g goal, controls *registry.Controls) ([]*source.File, error) {
	set := c.row.Set
	if g.down {
		return rollback(m.plan, set, g.to)
	}
	if failure := m.outOfOrder(set); failure != nil {
		return nil, failure
	}
	files := g.files(m.plan, set, controls)
	if unbuilt(c.row) && !c.history.HalfApplied() {
		return m.plan.Shortcut(files), nil
	}
	return files, nil
}

var errNeedsTenant = errors.New("a Go migration asked for its tenant")

func (m *Migrator) runFile(ctx context.Context, c *claim, g goal, file *source.File, last bool) (seen int64, err error) {
	job := m.job(c, file, g.down)
	asked := &atomic.Bool{}
	if g.anonymous && file.Up.Steps[0].RunTx != nil {
		// Work that depends on the tenant is rolled back, and left for when the spare has one.
		job.Observe = func(context.Context) error {
			if asked.Load() {
				return errNeedsTenant
			}
			return nil
		}
	}
	patience := m.config.MigrationTimeout
	if g.lane == requestLane {
		patience = m.config.LockTimeout
	}
	start := time.Now()
	err = m.inSlot(&tenantContext{Context: ctx, tenant: c.tenant, asked: asked}, c, file, patience, func(ctx context.Context) error {
		if file.Concurrency > 0 {
			if err := m.stillWanted(ctx, c, g, file); err != nil {
				return err
			}
		}
		seen, err = c.apply(ctx, job, last)
		return err
	})
	if g.anonymous && asked.Load() {
		return 0, stopped{needsTenant{file}}
	}
	if err == nil {
		m.emit(Event{Kind: EventApplied, Tenant: c.row.ID, File: file.Name, Version: c.row.SchemaVersion, Duration: time.Since(start)})
	}
	return seen, err
}

// stillWanted reads the controls and the row again, after a wait for a slot that may have been long.
func (m *Migrator) stillWanted(ctx context.Context, c *claim, g goal, file *source.File) error {
	now := *c.row
	if err := m.reload(ctx, &now, true); err != nil {
		return stopped{err}
	}
	controls := m.presence.last()
	if reason := g.held(m.plan, &now, controls); reason != nil {
		return stopped{reason}
	}
	if _, waiting := runnable([]*source.File{file}, controls); now.Status != c.row.Status || waiting != nil && !g.down {
		return stopped{errStale}
	}
	return nil
}

// needsTenant is the file at which a spare had to stop.
type needsTenant struct{ file *source.File }

func (needsTenant) Error() string { return errNeedsTenant.Error() }

func (m *Migrator) job(c *claim, file *source.File, down bool) engine.Job {
	job := engine.Job{
		File: file, Down: down, Schema: c.row.Schema, Shared: m.config.SharedSchemas, History: c.history, Timeout: m.config.MigrationTimeout,
		Blocked: func(ctx context.Context, pids []int32) { _ = m.registry.Blocked(ctx, c.row, pids) },
	}
	if c.tenant != nil {
		job.TenantID = c.tenant.ID
	}
	return job
}

// maintain runs f under a schema's lock and claim, whatever the controls say.
// It waits for the lock until ctx ends.
func (m *Migrator) maintain(ctx context.Context, row *registry.Row, f func(context.Context, *claim) error) error {
	return m.life.do(ctx, func(ctx context.Context) error {
		return m.persist(ctx, row, func() error { return m.tryMaintain(ctx, row, f) })
	})
}

func (m *Migrator) tryMaintain(ctx context.Context, row *registry.Row, f func(context.Context, *claim) error) error {
	if row.Moving || row.Status == registry.Deleting {
		return ErrMaintenance
	}
	session, leave, err := m.connect(ctx, row, workerLane)
	if err != nil {
		return err
	}
	defer leave()
	c, err := m.claim(ctx, session, row, 0, true)
	if err != nil {
		return err
	}
	if err = c.reconcile(ctx); err == nil {
		err = f(ctx, c)
	}
	return c.release(ctx, err, goal{}.blame(m.plan, row.Set))
}
