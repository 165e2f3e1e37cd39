package tenantmig

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Status is the fleet at a glance.
type Status struct {
	// Latest is the highest version that this build, or any running one, knows.
	Latest  int64 `json:"latest"`
	Tenants int   `json:"tenants"`
	// Behind counts the active tenants that lack a file, failed ones included.
	Behind int     `json:"behind"`
	Counts []Count `json:"counts"`
	// Paused and Halted say why, and are empty if not.
	Paused string `json:"paused,omitempty"`
	Halted string `json:"halted,omitempty"`
	// Waiting says which wave is soaking, and which builds a contract file waits for.
	Waiting []string `json:"waiting,omitempty"`
	// Active lists up to 200 tenants that are migrating, or resting after a transient error.
	Active   []TenantInfo   `json:"active,omitempty"`
	Failures []FailureGroup `json:"failures,omitempty"`
	Moves    []MoveProgress `json:"moves,omitempty"`
	// Rate is tenants per second over the last minute, and TimeLeft what Behind takes at that rate.
	Rate     float64       `json:"rate"`
	TimeLeft time.Duration `json:"time_left_ns"`
	Policy   Policy        `json:"policy"`
}

// Count is the number of tenants that are alike. State and Status are as in [TenantInfo].
type Count struct {
	Version int64  `json:"version"`
	State   string `json:"state"`
	Status  string `json:"status"`
	Behind  bool   `json:"behind"`
	Paused  bool   `json:"paused,omitempty"`
	Tenants int    `json:"tenants"`
}

// FailureGroup is the tenants that failed for one cause.
type FailureGroup struct {
	// Cause is the error of the first tenant.
	Cause MigrationError `json:"cause"`
	Count int            `json:"count"`
	// Tenants lists up to twenty.
	Tenants []string `json:"tenants"`
}

// Status reads the state of the fleet from the registry.
func (f Fleet) Status(ctx context.Context) (Status, error) {
	m := f.m
	controls, err := m.presence.refresh(ctx)
	if err != nil {
		return Status{}, err
	}
	counts, err := m.registry.Counts(ctx)
	if err != nil {
		return Status{}, err
	}
	s := Status{Paused: controls.Paused, Halted: haltOf(m.plan, controls), Policy: Policy(controls.Policy), Counts: []Count{}}
	var sets []source.Set
	for _, c := range counts {
		sets = append(sets, c.Set)
	}
	s.count(counts, m.newest(controls, sets))
	for _, hold := range m.contractHolds(sets, controls) {
		s.Waiting = append(s.Waiting, hold.String())
	}
	if m.plan != nil && controls.Soak > 0 {
		want, err := m.wanted(ctx, goal{})
		if err != nil {
			return s, err
		}
		if wave, _, err := m.openWave(ctx, want); err == nil && wave.Soaking > 0 {
			s.Waiting = append(s.Waiting, fmt.Sprintf("wave %d starts in %s, when the one before has soaked", wave.Number, wave.Soaking.Round(time.Second)))
		}
	}
	busy, err := m.registry.Busy(ctx)
	if err != nil {
		return s, err
	}
	for _, row := range busy {
		s.Active = append(s.Active, infoOf(row))
	}
	if s.Failures, err = m.failureGroups(ctx); err != nil {
		return s, err
	}
	s.Moves, err = m.moves(ctx)
	return s, err
}

// newest returns the set that tenants are measured against: this build's files,
// or without any, those of every running build and every tenant.
func (m *Migrator) newest(controls *registry.Controls, inUse []source.Set) source.Set {
	if m.plan != nil {
		return m.plan.Set()
	}
	sets := slices.Clone(inUse)
	for _, instance := range controls.Instances {
		sets = append(sets, instance.Set)
	}
	versions := map[string][]int64{}
	for _, set := range sets {
		for track, held := range set.Versions() {
			versions[track] = append(versions[track], held...)
		}
	}
	return source.NewSet(versions)
}

func (s *Status) count(counts []registry.Count, newest source.Set) {
	s.Latest = newest.Max(source.Common)
	var recent int
	var span time.Duration
	for _, c := range counts {
		count := Count{Version: c.Set.Version(), State: stateName(c.State), Status: c.Status, Behind: c.Set.Lacks(newest), Paused: c.Paused}
		i := slices.IndexFunc(s.Counts, func(other Count) bool { other.Tenants = 0; return other == count })
		if i < 0 {
			i, s.Counts = len(s.Counts), append(s.Counts, count)
		}
		s.Counts[i].Tenants += c.Tenants
		if s.Tenants += c.Tenants; count.Behind && c.Status == registry.Active {
			s.Behind += c.Tenants
		}
		recent, span = recent+c.Recent, max(span, c.Span)
	}
	slices.SortFunc(s.Counts, func(a, b Count) int {
		return cmp.Or(cmp.Compare(b.Version, a.Version), cmp.Compare(b.State, a.State), cmp.Compare(a.Status, b.Status), cmp.Compare(b.Tenants, a.Tenants))
	})
	if recent > 0 {
		s.Rate = float64(recent) / max(span, time.Second).Seconds()
		s.TimeLeft = time.Duration(float64(s.Behind) / s.Rate * float64(time.Second)).Round(time.Second)
	}
}

func (m *Migrator) failureGroups(ctx context.Context) ([]FailureGroup, error) {
	causes, err := m.registry.Causes(ctx)
	var groups []FailureGroup
	for _, c := range causes {
		groups = append(groups, FailureGroup{Cause: MigrationError(c.Failure), Count: c.Count, Tenants: c.Tenants})
	}
	return groups, err
}

// contractHold is a contract file, and the running builds that lack it.
type contractHold struct {
	file   *source.File
	builds []registry.Instance
}

func (h contractHold) String() string {
	names := make([]string, len(h.builds))
	for i, build := range h.builds {
		names[i] = fmt.Sprintf("%s (at version %d)", build.Name, build.Set.Max(h.file.Track))
	}
	return fmt.Sprintf("contract file %s waits for older builds to stop: %s", h.file.Name, strings.Join(names, ", "))
}

// contractHolds returns the contract files that schemas with these sets wait at.
func (m *Migrator) contractHolds(sets []source.Set, controls *registry.Controls) []contractHold {
	var holds []contractHold
	for _, set := range sets {
		_, file := runnable(m.cache.standingOf(m.plan, set).pending, controls)
		if file != nil && !slices.ContainsFunc(holds, func(h contractHold) bool { return h.file == file }) {
			holds = append(holds, contractHold{file, lacking(file, controls)})
		}
	}
	return holds
}
