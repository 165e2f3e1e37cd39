package registry

import (
	"testing"
	"time"
)

// Builds that run side by side must agree on these.
func TestTheChannelAndLockKeysAreAsReleased(t *testing.T) {
	for want, got := range map[string]string{
		"tenantmig_7fb43557b54149ce":                  New(nil, "global", time.Second).channel,
		"SELECT pg_advisory_xact_lock(1953327463, 2)": placementLock,

		"SELECT pg_catalog.pg_advisory_xact_lock(1953327464, ('42'::bigint % 2147483647)::int)": Drain(42).SQL,
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
