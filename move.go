package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// MoveOptions says where a tenant goes. The zero value is a database of its own, on its present server.
type MoveOptions struct {
	// Server is a name from Config.Servers, or "default".
	Server string
	// Isolation is [OwnDatabase], the default, or [OwnSchema] for the server's shared database.
	Isolation Isolation
	// KeepSource leaves the old copy in place, fenced, until the tenant is deleted.
	KeepSource bool
	// Progress, if set, is first called when the checks have passed, and then at
	// each step and as the copy advances. The move waits for it.
	Progress func(MoveProgress)
}

// MoveProgress is how far a move has come.
type MoveProgress struct {
	Tenant    string    `json:"tenant"`
	Server    string    `json:"server"`
	Isolation Isolation `json:"isolation"`
	// Step is "preparing", "copying", "verifying", "dropping" or "done"; after a failure, "undoing" or "undone".
	// The tenant is unavailable while copying and verifying.
	Step       string    `json:"step"`
	Table      string    `json:"table,omitempty"`
	TablesDone int       `json:"tables_done"`
	Tables     int       `json:"tables"`
	Bytes      int64     `json:"bytes"`
	Error      string    `json:"error,omitempty"`
	StartedAt  time.Time `json:"started_at"`
}

func progressOf(m *registry.Move) MoveProgress {
	return MoveProgress{
		Tenant: m.TenantID, Server: m.Server, Isolation: Isolation(m.Isolation), Step: m.Step,
		Table: m.Table, TablesDone: m.TablesDone, Tables: m.Tables, Bytes: m.Bytes, Error: m.Error, StartedAt: m.StartedAt,
	}
}

func (m *Migrator) moves(ctx context.Context) ([]MoveProgress, error) {
	moves, err := m.registry.Moves(ctx)
	var all []MoveProgress
	for _, move := range moves {
		all = append(all, progressOf(move))
	}
	return all, err
}

// Move takes a tenant to its own database, to another shared one, or back. Its
// ID stays; its schema gets a new name. It is unavailable while its data is
// copied and verified. A failure before the switch puts everything back, and a
// move that was cut off is finished or undone by Run or by another Move.
//
// The move goes on if ctx ends; [Tenants.Get] tells how it is doing.
func (t Tenants) Move(ctx context.Context, id string, o MoveOptions) (Tenant, error) {
	m := t.m
	row, err := m.get(ctx, id)
	if err != nil {
		return Tenant{}, err
	}
	done := make(chan error, 1)
	move := func(ctx context.Context) error { return m.move(ctx, row, o) }
	if !m.life.spawn(func() { done <- m.alone(m.life.running, row, move) }) {
		return Tenant{}, ErrClosed
	}
	select {
	case <-ctx.Done():
		return Tenant{}, tenantError(id, fmt.Errorf("the move goes on: %w", ctx.Err()))
	case err := <-done:
		if err != nil {
			return Tenant{}, tenantError(id, err)
		}
		return tenantOf(row), nil
	}
}

// mover is one move, from its checks to its flip.
type mover struct {
	*Migrator
	options        MoveOptions
	source, target *registry.Row
	record         *registry.Move
	// extensions and locale are those that the source uses.
	extensions []string
	locale     string
	stepAt     time.Time
}

// move runs as the tenant's only maintenance, and leaves row current.
func (m *Migrator) move(ctx context.Context, row *registry.Row, o MoveOptions) error {
	if err := m.settleMove(ctx, row); err != nil && row.Moving {
		return fmt.Errorf("settle its earlier move: %w", err)
	}
	o.Server, o.Isolation = cmp.Or(o.Server, row.Server), cmp.Or(o.Isolation, OwnDatabase)
	if row.Host == nil && o.Server == row.Server && string(o.Isolation) == row.Isolation {
		return nil
	}
	v := &mover{Migrator: m, options: o, source: new(*row), target: m.newRow("", row.ID, o.Isolation, row.Set.Extras()...), stepAt: time.Now()}
	v.target.ID, v.target.Status, v.target.Server = otherSidePrefix(row)+v.target.Schema, registry.Staging, o.Server
	if err := v.check(ctx); err != nil {
		return err
	}
	err := m.registry.BeginMove(ctx, row, v.target, o.KeepSource)
	if errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: it has just been claimed", ErrMaintenance)
	}
	if err == nil {
		err = v.carry(ctx)
	}

	// Whatever happened, the registry knows whether the flip did.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flightPatience)
	defer cancel()
	settleErr := retrying(ctx, func() error { return m.settle(ctx, row, err) })
	if record, _ := m.registry.MoveOf(ctx, row); record != nil && record.OtherID == v.target.ID && o.Progress != nil {
		o.Progress(progressOf(record))
	}
	switch moved := row.Schema == v.target.Schema; {
	case moved && settleErr != nil:
		return fmt.Errorf("it has moved, but its old copy is not dropped yet; Run or a second move will do that: %w", settleErr)
	case moved:
		return nil
	case settleErr != nil:
		return fmt.Errorf("%w; putting things back failed too, and Run or a second move will try again: %w", err, settleErr)
	}
	return fmt.Errorf("the move was undone: %w", err)
}

// otherSidePrefix starts the IDs of the rows for a tenant's targets and kept sources.
func otherSidePrefix(row *registry.Row) string { return fmt.Sprintf(" move %d ", row.Serial) }

// carry builds the target, and then fences, copies, verifies and flips.
func (v *mover) carry(ctx context.Context) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	if v.record, err = v.registry.MoveOf(ctx, v.source); err != nil {
		return err
	}
	v.entered()
	if err := v.buildTarget(ctx); err != nil {
		return fmt.Errorf("build the target: %w", err)
	}
	// Whoever undoes the move needs the source's lock. So if we are ever taken for
	// dead, this session has ended, and cannot fence a tenant that was put back.
	return v.withSchema(ctx, v.source, func(from *engine.Session) error {
		return v.withSchema(ctx, v.target, func(to *engine.Session) error {
			copier := &transfer.Copier{
				From: from, To: to, Source: v.source.Schema, SourceRole: v.source.Role, Target: v.target.Schema, TargetRole: v.target.Role,
				Shared: v.config.SharedSchemas, Set: v.source.Set, TenantID: v.source.ID, Finish: handOver(v.target),
			}
			if err := copier.Prepare(ctx); err != nil {
				return refuseLoss(err)
			}
			if err := v.registry.FenceMove(ctx, v.record); err != nil {
				return err
			}
			v.cache.forget(v.source.ID)
			v.entered()
			fenced := fencedName(v.source)
			if err := transfer.Fence(ctx, from, v.source.Schema, fenced, v.config.LockTimeout); err != nil {
				return err
			}
			if err := copier.Copy(ctx, fenced, v.reporter(ctx)); err != nil {
				return refuseLoss(err)
			}
			if err := v.registry.Flip(ctx, v.record, v.source, v.target, fenced); err != nil {
				return err
			}
			v.cache.forget(v.source.ID)
			v.entered()
			copier.Analyze(ctx)
			return nil
		})
	})
}

func refuseLoss(err error) error {
	if errors.Is(err, transfer.ErrWouldLose) {
		return refusef("%w", err)
	}
	return err
}

// entered reports that the record's step has begun. The event's duration is that of the step before.
func (v *mover) entered() {
	v.emit(Event{Kind: EventMove, Tenant: v.source.ID, Detail: v.record.Step, Duration: time.Since(v.stepAt)})
	if v.stepAt = time.Now(); v.options.Progress != nil {
		v.options.Progress(progressOf(v.record))
	}
}

// reporter returns the copy's callback. It writes to the registry a few times a second at most.
func (v *mover) reporter(ctx context.Context) func(transfer.Progress) error {
	var stored time.Time
	return func(p transfer.Progress) error {
		r, step := v.record, registry.Copying
		if r.Table, r.TablesDone, r.Tables, r.Bytes = p.Table, p.TablesDone, p.Tables, p.Bytes; p.Verifying {
			step = registry.Verifying
		}
		changed := step != r.Step
		if changed || time.Since(stored) > 300*time.Millisecond {
			stored = time.Now()
			if err := v.registry.ReportMove(ctx, r, step); err != nil {
				return err
			}
		}
		if changed {
			v.entered()
		} else if v.options.Progress != nil {
			v.options.Progress(progressOf(r))
		}
		return nil
	}
}

// buildTarget creates and migrates the target as any new tenant is, but for the one that moves.
func (v *mover) buildTarget(ctx context.Context) error {
	target, err := v.registry.Get(ctx, v.target.ID)
	if err != nil {
		return err
	}
	v.target = target
	err = retrying(ctx, func() error {
		session, err := v.openSession(ctx, target)
		if err != nil {
			return err
		}
		defer session.Close()
		return session.InstallExtensions(ctx, v.extensions, v.config.SharedSchemas)
	})
	if err != nil {
		return err
	}
	tenant := tenantOf(target)
	tenant.ID, tenant.Plan, tenant.serial = v.source.ID, v.source.Plan, v.source.Serial
	return v.complete(ctx, target, goal{lane: workerLane, force: true, actsAs: &tenant})
}

// withSchema runs f on a session that holds the lock of a row's schema.
func (m *Migrator) withSchema(ctx context.Context, row *registry.Row, f func(*engine.Session) error) error {
	return m.withSession(ctx, row.Place, func(session *engine.Session) error {
		err := retrying(ctx, func() error {
			if session.IsClosed() {
				return errLockLost
			}
			return schemaLock(row.Schema).take(ctx, session)
		})
		if err != nil {
			return err
		}
		return f(session)
	})
}
