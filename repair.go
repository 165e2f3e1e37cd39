package tenantmig

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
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
	m, repairs := f.m, Repairs{Accepted: []string{}, Mended: []string{}, Problems: []Skipped{}}
	if m.plan != nil {
		edited, err := m.editedFiles(ctx)
		if err = errors.Join(err, m.registry.Record(ctx, edited, true)); err != nil {
			return repairs, err
		}
		for _, file := range edited {
			repairs.Accepted = append(repairs.Accepted, file.Name)
		}
	}
	var mu sync.Mutex
	err := m.eachUnit(ctx, func(ctx context.Context, row *registry.Row) {
		mended, err := m.repair(ctx, row)
		mu.Lock()
		defer mu.Unlock()
		if mended {
			repairs.Mended = append(repairs.Mended, row.ID)
		}
		if err != nil {
			repairs.Problems = append(repairs.Problems, Skipped{row.ID, err.Error()})
		}
	})
	slices.Sort(repairs.Mended)
	m.cache.forgetAll()
	m.recent.reached.clear()
	return repairs, errors.Join(err, m.registry.Announce(ctx, registry.EverythingChanged))
}

// repair claims only a row that looks wrong, since most are right.
func (m *Migrator) repair(ctx context.Context, row *registry.Row) (mended bool, err error) {
	var history engine.History
	err = m.withSession(ctx, row.Place, func(session *engine.Session) error {
		session.Visit(row.Schema)
		history, err = session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
		return err
	})
	if engine.Transient(err) && !sqlstate.Is(err, sqlstate.InvalidCatalogName) || errors.Is(err, ErrUnknownServer) {
		return false, err
	}
	if err == nil && history.Set.ID() == row.Set.ID() && !suspect(row) && !schemaLost(row) && row.State != registry.Migrating {
		return false, nil
	}
	before := *row
	err = m.tryMaintain(ctx, row, func(_ context.Context, c *claim) error {
		if failure := m.outOfOrder(c.row.Set); failure != nil {
			return failure
		}
		return nil
	})
	if errors.Is(err, errBusy) || errors.Is(err, errStale) {
		return false, nil // whoever has the tenant reads its history too
	}
	return err == nil || before.Set.ID() != row.Set.ID(), err
}

// eachUnit calls visit, a few at a time, for each schema that has been built.
func (m *Migrator) eachUnit(ctx context.Context, visit func(context.Context, *registry.Row)) error {
	return m.life.do(ctx, func(ctx context.Context) error {
		var workers errgroup.Group
		workers.SetLimit(defaultWorkers)
		err := m.registry.Units(ctx, func(rows []*registry.Row) error {
			for _, row := range rows {
				if !unbuilt(row) && ctx.Err() == nil {
					workers.Go(func() error { visit(ctx, row); return nil })
				}
			}
			return ctx.Err()
		})
		return errors.Join(err, workers.Wait())
	})
}

func (m *Migrator) withSession(ctx context.Context, place cluster.Place, f func(*engine.Session) error) error {
	return m.engine.WithSession(ctx, place, f)
}

// recordChecksums enters the files of a set that were applied without the library.
func (m *Migrator) recordChecksums(ctx context.Context, set source.Set) error {
	if m.plan == nil {
		return nil
	}
	var files []*source.File
	for _, track := range set.Tracks() {
		for _, f := range m.plan.Track(track) {
			if set.Has(track, f.Version) {
				files = append(files, f)
			}
		}
	}
	return m.registry.Record(ctx, files, false)
}
