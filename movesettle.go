package tenantmig

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// settleMove finishes or undoes the move that a dead process left, if there is one.
func (m *Migrator) settleMove(ctx context.Context, row *registry.Row) error {
	return m.settle(ctx, row, errors.New("the process that ran it stopped"))
}

// settle takes a tenant's move to its end, and leaves row current. Before the
// flip that means undoing it, for the given cause.
func (m *Migrator) settle(ctx context.Context, row *registry.Row, cause error) error {
	record, err := m.registry.MoveOf(ctx, row)
	if err = errors.Join(err, m.reload(ctx, row, false)); err != nil || record == nil || record.Step == registry.Done || record.Step == registry.Undone {
		return err
	}
	if record.Step != registry.Dropping {
		if record.Error == "" && cause != nil {
			record.Error = clip(cause.Error(), 2000)
		}
		if err := m.undo(ctx, row, record); errors.Is(err, registry.ErrMoveTaken) {
			return errStale
		} else if err != nil {
			return err
		}
		m.emit(Event{Kind: EventMove, Tenant: row.ID, Detail: record.Step, Err: errors.New(record.Error)})
	}
	other, err := m.registry.Get(ctx, record.OtherID)
	if err == nil && other.Status == registry.Deleting {
		err = m.dropAndRemove(ctx, other)
	}
	if err != nil && !errors.Is(err, ErrNotFound) || record.Step != registry.Dropping {
		return ignore(err, ErrNotFound)
	}
	if err := m.registry.FinishMove(ctx, record); err != nil {
		return err
	}
	m.emit(Event{Kind: EventMove, Tenant: row.ID, Detail: record.Step, Duration: time.Since(record.UpdatedAt)})
	return nil
}

func ignore(err, target error) error {
	if errors.Is(err, target) {
		return nil
	}
	return err
}

// undo lifts the fence and returns the tenant to service.
func (m *Migrator) undo(ctx context.Context, row *registry.Row, record *registry.Move) error {
	err := m.registry.BeginUndo(ctx, record)
	if err == nil {
		err = m.reload(ctx, row, false)
	}
	if err == nil && row.Fenced {
		err = m.withSchema(ctx, row, func(session *engine.Session) error {
			// Only with the lock is it certain that the fence is still this move's.
			if err := m.registry.BeginUndo(ctx, record); err != nil {
				return err
			}
			if err := transfer.Rename(ctx, session, fencedName(row), row.Schema); err != nil {
				return err
			}
			return mustExist(ctx, session, row)
		})
	}
	if err == nil {
		err = m.registry.FinishUndo(ctx, record)
	}
	m.cache.forget(row.ID)
	if err != nil {
		return err
	}
	return m.reload(ctx, row, false)
}

// dropKeptSources removes the old copies that moves of a tenant were asked to keep.
func (m *Migrator) dropKeptSources(ctx context.Context, row *registry.Row) error {
	kept, err := m.registry.WithStatus(ctx, registry.Kept)
	for i := 0; i < len(kept) && err == nil; i++ {
		if strings.HasPrefix(kept[i].ID, otherSidePrefix(row)) {
			err = m.dropAndRemove(ctx, kept[i])
		}
	}
	return err
}
