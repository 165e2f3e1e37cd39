package engine

import "testing"

// Builds of different ages install extensions side by side, so they must take the same lock.
func TestTheExtensionLockIsStable(t *testing.T) {
	const want = "SELECT pg_catalog.pg_advisory_xact_lock(1953327463, 1)"
	if extensionLock != want {
		t.Errorf("got %q, want %q", extensionLock, want)
	}
}
