package audit

import (
	"context"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// A contract file waits for the older builds that are running. Nothing keeps one from starting after it.

// Outdated is an applied contract file that a build lacks, and what follows from that.
type Outdated struct {
	registry.Contract
	Reason string
}

// NewlyOutdated returns the applied contract files that this build lacks, each only once.
func (a *Auditor) NewlyOutdated(ctx context.Context) ([]Outdated, error) {
	contracts, err := a.heldContracts(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(outdated("this build", a.Plan.Set(), contracts), func(o Outdated) bool {
		_, before := a.logged.LoadOrStore(o.Reason, struct{}{})
		return before
	}), nil
}

// outdatedBuilds names each running instance that lacks an applied contract file.
func (a *Auditor) outdatedBuilds(ctx context.Context) ([]registry.Notice, error) {
	contracts, err := a.heldContracts(ctx)
	if err != nil || len(contracts) == 0 {
		return nil, err
	}
	controls, err := a.Registry.Controls(ctx)
	if err != nil {
		return nil, err
	}
	var notices []registry.Notice
	for _, instance := range controls.Instances {
		if instance.SetID == nil || instance.Overdue > 0 {
			continue
		}
		if lacked := outdated(instance.Name, instance.Set, contracts); len(lacked) > 0 {
			notices = append(notices, registry.Notice{Name: "builds", Reason: lacked[0].Reason})
		}
	}
	return notices, nil
}

// heldContracts returns the contract files that some schema holds now.
func (a *Auditor) heldContracts(ctx context.Context) ([]registry.Contract, error) {
	contracts, err := a.Registry.AppliedContracts(ctx)
	if err != nil || len(contracts) == 0 {
		return nil, err
	}
	sets, err := a.Registry.SetsInUse(ctx)
	return slices.DeleteFunc(contracts, func(c registry.Contract) bool {
		return !slices.ContainsFunc(sets, func(set source.Set) bool { return set.Has(c.Track, c.Version) })
	}), err
}

// outdated passes over the tracks that the build knows nothing of, as it uses none of their tables.
func outdated(who string, build source.Set, contracts []registry.Contract) []Outdated {
	var lacked []Outdated
	for _, c := range contracts {
		if !build.HasTrack(c.Track) || build.Has(c.Track, c.Version) {
			continue
		}
		reason := fmt.Sprintf("%s (at version %d) lacks the contract file %s, which has been applied, "+
			"so its queries may fail; deploy a build that has the file, or undo it with `tenantmig down`",
			who, build.Max(c.Track), c.Name)
		lacked = append(lacked, Outdated{Contract: c, Reason: reason})
	}
	return lacked
}
