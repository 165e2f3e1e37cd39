// Package tenantmigtest gives an application's tests fresh tenants.
package tenantmigtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
)

// New creates a migrated tenant that no other test has, and returns a context
// for it. The tenant is deleted when the test ends. It is safe in parallel tests.
// The ID is a UUID, which suits a tenant column of either type, text or uuid.
func New(t testing.TB, m *tenantmig.Migrator, options ...tenantmig.CreateOptions) (context.Context, tenantmig.Tenant) {
	t.Helper()
	id := newUUID()
	t.Cleanup(func() {
		err := m.Tenants().Delete(context.Background(), id)
		if err != nil && !errors.Is(err, tenantmig.ErrNotFound) {
			t.Errorf("delete the test's tenant (close the Migrator in t.Cleanup or TestMain, not with defer): %v", err)
		}
	})
	tenant, err := m.Tenants().Create(t.Context(), id, options...)
	if err != nil {
		t.Fatalf("create the test's tenant: %v", err)
	}
	return tenantmig.NewContext(t.Context(), tenant), tenant
}

// newUUID returns a random UUID.
func newUUID() string {
	var b [16]byte
	_, _ = rand.Read(b[:])
	b[6] = b[6]&0x0f | 0x40 // version 4
	b[8] = b[8]&0x3f | 0x80 // the variant of RFC 9562
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
