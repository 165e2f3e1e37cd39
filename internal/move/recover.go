package move

import (
	"context"
	"errors"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

var errAbandoned = errors.New("the process that ran it stopped")

// Recover finishes or undoes the move that a dead process left, if there is one.
func (m *Mover) Recover(ctx context.Context, row *registry.Row) error {
	return m.Core.Exclusive(ctx, row, func(ctx context.Context) error { return m.settle(ctx, row, errAbandoned) })
}

// settle takes a tenant's move to its end, and leaves row current. Before the
// flip that means undoing it, for the given cause.
func (m *Mover) settle(ctx context.Context, row *registry.Row, cause error) error {
	record, err := m.Registry.MoveOf(ctx, row)
	if err = errors.Join(err, m.Registry.Reload(ctx, row)); err != nil {
		return err
	}
	if record == nil || record.Step == registry.Done || record.Step == registry.Undone {
		return nil
	}
	flipped := record.Step == registry.Dropping
	if !flipped {
		if err := m.undo(ctx, row, record, cause); err != nil {
			return err
		}
	}
	if err := m.dropOtherSide(ctx, record); err != nil || !flipped {
		return err
	}
	if err := m.Registry.FinishMove(ctx, record); err != nil {
		return err
	}
	m.OnStep(record, time.Since(record.UpdatedAt), nil)
	return nil
}

// dropOtherSide drops the source after a flip, or the target after an undo, unless it is gone or to be kept.
func (m *Mover) dropOtherSide(ctx context.Context, record *registry.Move) error {
	other, err := m.Registry.Get(ctx, record.OtherID)
	if err == nil && other.Status == registry.Deleting {
		err = m.Deleter.Drop(ctx, other)
	}
	return errs.Ignore(err, errs.ErrNotFound)
}

// undo returns the tenant to service where it was.
func (m *Mover) undo(ctx context.Context, row *registry.Row, record *registry.Move, cause error) error {
	if record.Error == "" && cause != nil {
		record.Error = errs.Clip(cause.Error(), errs.MaxMessage)
	}
	err := m.liftFence(ctx, row, record)
	if err == nil {
		err = m.Registry.FinishUndo(ctx, record)
	}
	m.Core.Invalidate(row.ID)
	if errors.Is(err, registry.ErrMoveTaken) {
		return errs.ErrStale
	}
	if err != nil {
		return err
	}
	if err := m.Registry.Reload(ctx, row); err != nil {
		return err
	}
	m.OnStep(record, 0, errors.New(record.Error))
	return nil
}

// liftFence rules out the flip, and gives the source its name back.
func (m *Mover) liftFence(ctx context.Context, row *registry.Row, record *registry.Move) error {
	if err := m.Registry.BeginUndo(ctx, record); err != nil {
		return err
	}
	if err := m.Registry.Reload(ctx, row); err != nil || !row.Fenced {
		return err
	}
	return m.Core.WithSchemaLock(ctx, row, func(session *engine.Session) error {
		// Only with the lock is it certain that the fence is still this move's.
		if err := m.Registry.BeginUndo(ctx, record); err != nil {
			return err
		}
		if err := transfer.Rename(ctx, session, schema.FencedName(row), row.Schema); err != nil {
			return err
		}
		return schema.MustExist(ctx, session, row)
	})
}
