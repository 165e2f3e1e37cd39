package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/rehearse"
	"github.com/tenantmig/tenantmig/internal/source"
)

// DriftOptions adjusts [Fleet.Drift].
type DriftOptions struct {
	// InPlace builds the clean schemas in the registry's database instead of a
	// scratch one, as is done anyway for a role without CREATEDB. Use it if the
	// files need shared tables that no global migration creates.
	InPlace bool
}

// Drift is how the tenants differ from what their migrations build.
type Drift struct {
	Checked int `json:"checked"`
	// Groups holds the tenants that differ, those that differ alike together.
	Groups []DriftGroup `json:"groups"`
	// Skipped lists the tenants that could not be compared.
	Skipped []Skipped `json:"skipped"`
}

// DriftGroup is the tenants that have the same differences.
type DriftGroup struct {
	Tenants     []string `json:"tenants"`
	Differences []string `json:"differences"`
}

// Drift compares each tenant with a clean schema that has the same migrations.
// Privileges, comments, partitions and the order of columns are not compared.
func (f Fleet) Drift(ctx context.Context, o DriftOptions) (Drift, error) {
	drift := Drift{Groups: []DriftGroup{}, Skipped: []Skipped{}}
	if err := errs.Ignore(f.registry.Check(ctx), registry.ErrOutdated); err != nil {
		return drift, err
	}
	if _, err := f.owners.Identify(ctx); err != nil {
		return drift, err
	}
	where := staging{inPlace: o.InPlace, mayHoldData: true}
	err := f.onStage(ctx, where, func(ctx context.Context, stage *rehearse.Stage) error {
		clean := &references{stage: stage, built: map[int64]func() (inspect.Structure, error){}}
		var mu sync.Mutex
		return f.registry.EachUnit(ctx, func(row *registry.Row) {
			if row.ID == registry.GlobalID {
				return
			}
			differences, err := f.driftOf(ctx, row, clean)
			mu.Lock()
			defer mu.Unlock()
			drift.add(row.ID, differences, err)
		})
	})
	drift.sort()
	return drift, err
}

func (d *Drift) add(id string, differences []string, err error) {
	if err != nil {
		d.Skipped = append(d.Skipped, Skipped{id, err.Error()})
		return
	}
	d.Checked++
	if len(differences) == 0 {
		return
	}
	i := slices.IndexFunc(d.Groups, func(g DriftGroup) bool { return slices.Equal(g.Differences, differences) })
	if i < 0 {
		i = len(d.Groups)
		d.Groups = append(d.Groups, DriftGroup{Differences: differences})
	}
	d.Groups[i].Tenants = append(d.Groups[i].Tenants, id)
}

// sort puts the largest group first.
func (d *Drift) sort() {
	for _, group := range d.Groups {
		slices.Sort(group.Tenants)
	}
	slices.SortFunc(d.Groups, func(a, b DriftGroup) int {
		return cmp.Or(cmp.Compare(len(b.Tenants), len(a.Tenants)), cmp.Compare(a.Tenants[0], b.Tenants[0]))
	})
	slices.SortFunc(d.Skipped, func(a, b Skipped) int { return cmp.Compare(a.Name, b.Name) })
}

func (f Fleet) driftOf(ctx context.Context, row *registry.Row, clean *references) ([]string, error) {
	if err := f.checkServable(ctx, row); err != nil {
		return nil, err
	}
	var structure inspect.Structure
	var history engine.History
	err := f.engine.WithSession(ctx, row.Place, func(session *engine.Session) error {
		session.Visit(row.Schema)
		// The lock keeps a migration from landing between the two reads.
		err := f.locker.TryLockSchema(ctx, session, row.Schema)
		if errors.Is(err, errs.ErrBusy) {
			return errors.New("it is being migrated or moved")
		}
		if err != nil {
			return err
		}
		if history, err = session.LoadHistory(ctx, row.Schema, row.Set.Tracks()); err != nil {
			return err
		}
		structure, err = inspect.Read(ctx, session.Pgx(), row.Schema, f.config.SharedSchemas)
		return err
	})
	if err != nil {
		return nil, err
	}
	reference, err := clean.of(ctx, history.Set)
	if err != nil {
		return nil, err
	}
	var differences []string
	for _, d := range inspect.Diff(reference, structure.Designed()) {
		differences = append(differences, d.String())
	}
	return differences, nil
}

// references builds one clean schema for each set of migrations in use.
type references struct {
	stage *rehearse.Stage
	mu    sync.Mutex
	built map[int64]func() (inspect.Structure, error)
}

func (r *references) of(ctx context.Context, set source.Set) (inspect.Structure, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.built[set.ID()] == nil {
		r.built[set.ID()] = sync.OnceValues(func() (inspect.Structure, error) { return r.stage.Reference(ctx, set) })
	}
	structure, err := r.built[set.ID()]()
	if err != nil {
		return structure, fmt.Errorf("no clean schema to compare with: %w", err)
	}
	return structure, nil
}
