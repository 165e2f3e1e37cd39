package integration

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// recorder collects events.
type recorder struct {
	mu     sync.Mutex
	events []tenantmig.Event
}

func (r *recorder) hook(c *tenantmig.Config) {
	c.OnEvent = func(e tenantmig.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, e)
	}
}

func (r *recorder) of(kind tenantmig.EventKind) []tenantmig.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.events), func(e tenantmig.Event) bool { return e.Kind != kind })
}

func (r *recorder) await(t *testing.T, kind tenantmig.EventKind, n int) []tenantmig.Event {
	t.Helper()
	pgtest.Eventually(t, fmt.Sprint(n, " events of kind ", kind), func() bool { return len(r.of(kind)) >= n })
	return r.of(kind)
}

func TestASlowOrPanickingHookStallsNothing(t *testing.T) {
	f := newFleet(t)
	release := make(chan struct{})
	calls := 0
	defer close(release)
	m := f.open(history(2), func(c *tenantmig.Config) {
		c.OnEvent = func(tenantmig.Event) {
			calls++
			if calls == 1 {
				panic("hook")
			}
			<-release
		}
	})
	f.create(m, tenants(10)...)
	f.at(2, tenants(10)...)
}
