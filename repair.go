package tenantmig

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// Repairs is what [Fleet.Repair] did.
type Repairs struct {
	// Accepted lists the edited files whose present text is now accepted too.
	Accepted []string `json:"accepted"`
	// Mended lists the tenants whose registry row was corrected from their history.
	Mended []string `json:"mended"`
	// Problems lists the tenants that could not be checked or mended.
	Problems []Skipped `json:"problems"`
}

// Skipped is a tenant or schema that an operation had to leave out, and why.
type Skipped struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// Repair accepts the present text of applied files that were edited, and makes
// the registry agree with every tenant's history. It runs no migration. As Open
// refuses edited files, call it after [Connect].
func (f Fleet) Repair(ctx context.Context) (Repairs, error) {
	repairs := Repairs{Accepted: []string{}, Mended: []string{}, Problems: []Skipped{}}
	if f.plan != nil {
		edited, err := f.registry.Edited(ctx, f.plan)
		if err != nil {
			return repairs, err
		}
		if err := f.registry.Accept(ctx, edited); err != nil {
			return repairs, err
		}
		for _, file := range edited {
			repairs.Accepted = append(repairs.Accepted, file.Name)
		}
	}
	var mu sync.Mutex
	err := f.life.Do(ctx, func(ctx context.Context) error {
		return f.registry.EachUnit(ctx, func(row *registry.Row) {
			mended, err := f.repair(ctx, row)
			mu.Lock()
			defer mu.Unlock()
			if mended {
				repairs.Mended = append(repairs.Mended, row.ID)
			}
			if err != nil {
				repairs.Problems = append(repairs.Problems, Skipped{row.ID, err.Error()})
			}
		})
	})
	slices.Sort(repairs.Mended)
	f.directory.InvalidateAll()
	f.directory.forgetReached()
	return repairs, errors.Join(err, f.registry.Announce(ctx, registry.EverythingChanged))
}

// repair claims only a row that looks wrong, since most are right.
func (f Fleet) repair(ctx context.Context, row *registry.Row) (mended bool, err error) {
	var history engine.History
	err = f.engine.WithSession(ctx, row.Place, func(session *engine.Session) (err error) {
		session.Visit(row.Schema)
		history, err = session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
		return err
	})
	databaseMissing := sqlstate.Is(err, sqlstate.InvalidCatalogName)
	unreachable := engine.Transient(err) && !databaseMissing || errors.Is(err, ErrUnknownServer)
	if unreachable {
		return false, err
	}
	agrees := err == nil && history.Set.ID() == row.Set.ID()
	troubled := row.Inconsistent() || row.SchemaLost() || row.State == registry.Migrating
	if agrees && !troubled {
		return false, nil
	}
	before := row.Set.ID()
	err = f.runner.tryMaintain(ctx, row, func(context.Context, *claim) error { return f.runner.checkOrder(row.Set) })
	if errs.IsAny(err, errs.ErrBusy, errs.ErrStale) {
		return false, nil // whoever has the tenant reads its history too
	}
	return err == nil || row.Set.ID() != before, err
}
