package tenantmig

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// trips returns the key of the file to halt at and the reason, or two empty
// strings. failing is the row that has just failed, on the file with the given key.
func trips(plan *source.Plan, tally registry.Tally, failing *registry.Row, key string) (haltKey, reason string) {
	switch file := plan.ByKey(key); {
	case file == nil || !failing.IsTenant():
		return "", ""
	case failing.Wave == CanaryWave:
		return key, fmt.Sprintf("canary %q failed on %s", failing.ID, file.Name)
	case tally.Worst != "" && tally.Failed >= tally.MinFailures && float64(tally.Failed) > tally.FailureRate*float64(tally.Tried):
		return tally.Worst, fmt.Sprintf("%d of the %d tenants tried failed, most on %s", tally.Failed, tally.Tried, plan.ByKey(tally.Worst).Name)
	}
	return "", ""
}

// haltOf returns why the breaker holds a build, or "". A halt binds only the
// builds that have the very text that failed. Without a plan, any halt counts.
func haltOf(plan *source.Plan, controls *registry.Controls) string {
	if len(controls.Halts) == 0 {
		return ""
	}
	for _, key := range slices.Sorted(maps.Keys(controls.Halts)) {
		if plan == nil || plan.ByKey(key) != nil {
			return controls.Halts[key]
		}
	}
	return ""
}

// fail marks a claimed row Failed, and returns the reason if that halts the rollout.
func (m *Migrator) fail(ctx context.Context, row *registry.Row, end registry.Ending) (string, error) {
	if m.plan == nil || m.plan.ByKey(end.Key) == nil {
		return "", m.registry.Release(ctx, row, end)
	}
	return m.registry.Fail(ctx, row, end, m.plan, func(tally registry.Tally) (string, string) { return trips(m.plan, tally, row, end.Key) })
}
