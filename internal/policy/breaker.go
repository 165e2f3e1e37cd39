package policy

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Trips returns the key of the file to halt at and the reason, or two empty
// strings. failing is the row that has just failed, on the file with the given key.
func Trips(plan *source.Plan, tally registry.Tally, failing *registry.Row, key string) (haltKey, reason string) {
	file := plan.ByKey(key)
	tooMany := tally.Failed >= tally.MinFailures && float64(tally.Failed) > tally.FailureRate*float64(tally.Tried)
	switch {
	case file == nil || !failing.IsTenant():
		return "", ""
	case failing.Wave == registry.CanaryWave:
		return key, fmt.Sprintf("canary %q failed on %s", failing.ID, file.Name)
	case tooMany && tally.Worst != "":
		return tally.Worst, fmt.Sprintf("%d of the %d tenants tried failed, most on %s",
			tally.Failed, tally.Tried, plan.ByKey(tally.Worst).Name)
	}
	return "", ""
}

// Halt returns why the breaker holds a build, or "". A halt binds only the
// builds that have the very text that failed. Without a plan, any halt counts.
func Halt(plan *source.Plan, controls *registry.Controls) string {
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
