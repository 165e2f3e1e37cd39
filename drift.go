package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/tenantmig/tenantmig/internal/engine"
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
	m, drift := f.m, Drift{Groups: []DriftGroup{}, Skipped: []Skipped{}}
	if err := m.registry.Check(ctx); err != nil {
		return drift, err
	}
	err := m.onStage(ctx, o.InPlace, true, func(ctx context.Context, stage *rehearse.Stage) error {
		clean := &references{stage: stage, built: map[int64]func() (inspect.Structure, error){}}
		var mu sync.Mutex
		groups := map[string]int{}
		return m.eachUnit(ctx, func(ctx context.Context, row *registry.Row) {
			if row.ID == registry.GlobalID {
				return
			}
			differences, err := m.driftOf(ctx, row, clean)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				drift.Skipped = append(drift.Skipped, Skipped{row.ID, err.Error()})
				return
			}
			if drift.Checked++; len(differences) == 0 {
				return
			}
			key := strings.Join(differences, "\n")
			if _, ok := groups[key]; !ok {
				groups[key], drift.Groups = len(drift.Groups), append(drift.Groups, DriftGroup{Differences: differences})
			}
			drift.Groups[groups[key]].Tenants = append(drift.Groups[groups[key]].Tenants, row.ID)
		})
	})
	for _, group := range drift.Groups {
		slices.Sort(group.Tenants)
	}
	slices.SortFunc(drift.Groups, func(a, b DriftGroup) int {
		return cmp.Or(cmp.Compare(len(b.Tenants), len(a.Tenants)), cmp.Compare(a.Tenants[0], b.Tenants[0]))
	})
	slices.SortFunc(drift.Skipped, func(a, b Skipped) int { return cmp.Compare(a.Name, b.Name) })
	return drift, err
}

func (m *Migrator) driftOf(ctx context.Context, row *registry.Row, clean *references) ([]string, error) {
	var structure inspect.Structure
	var history engine.History
	// The lock keeps a migration from landing between the two reads.
	err := m.withSession(ctx, row.Place, func(session *engine.Session) (err error) {
		session.Visit(row.Schema)
		if err := schemaLock(row.Schema).take(ctx, session); errors.Is(err, errBusy) {
			return errors.New("it is being migrated or moved")
		} else if err != nil {
			return err
		}
		if history, err = session.LoadHistory(ctx, row.Schema, row.Set.Tracks()); err == nil {
			structure, err = inspect.Read(ctx, session.Pgx(), row.Schema, m.config.SharedSchemas)
		}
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
