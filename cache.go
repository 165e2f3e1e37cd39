package tenantmig

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

const (
	// briefly is how long an entry is believed if it is not of a served tenant,
	// or while bad news might be missed. Good news is not broadcast.
	briefly = 400 * time.Millisecond
	// maxUnknown bounds the remembered IDs that are not in the registry.
	maxUnknown = 4096
)

// entry is what the registry said of a tenant. Only catchUpAt changes.
type entry struct {
	tenant Tenant
	role   string
	*standing
	// row is dropped for a tenant that is served and lacks nothing, to save memory.
	row *registry.Row
	// refusal is why the tenant is not served, whatever its version.
	refusal   error
	readAt    time.Duration
	catchUpAt atomic.Int64
}

// standing is shared by the tenants that hold one set.
type standing struct {
	set     source.Set
	pending []*source.File
}

// cache remembers tenants, so that one that is ready costs no query.
type cache struct {
	mu      sync.RWMutex
	tenants map[string]*entry
	unknown map[string]*entry
	// epoch rises with each piece of bad news. What was read before it is not stored.
	epoch atomic.Uint64
	// trustedUntil is the time up to which no bad news can have been missed.
	trustedUntil atomic.Int64

	standings sync.Map
	lookups   singleflight.Group
	start     time.Time
}

// now is monotonic, and goes on while the process is stopped.
func (c *cache) now() time.Duration { return time.Since(c.start) }

// get returns a tenant's entry if that can be believed, and whether it is recent.
func (c *cache) get(id string) (e *entry, recent bool) {
	c.mu.RLock()
	if e = c.tenants[id]; e == nil {
		e = c.unknown[id]
	}
	c.mu.RUnlock()
	if e == nil {
		return nil, false
	}
	now := c.now()
	if recent = now-e.readAt < briefly; recent || e.refusal == nil && int64(now) < c.trustedUntil.Load() {
		return e, recent
	}
	return nil, false
}

// put stores an entry that was read during epoch. A tenant that was not found has no standing.
func (c *cache) put(e *entry, epoch uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.epoch.Load() != epoch {
		return
	}
	if c.tenants == nil {
		c.tenants = map[string]*entry{}
	}
	if c.unknown == nil || len(c.unknown) >= maxUnknown {
		c.unknown = map[string]*entry{}
	}
	if id := e.tenant.ID; e.standing == nil {
		delete(c.tenants, id)
		c.unknown[id] = e
	} else {
		delete(c.unknown, id)
		c.tenants[id] = e
	}
}

// replace stores next if old is still the tenant's entry, so no bad news has come since.
func (c *cache) replace(old, next *entry) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tenants[old.tenant.ID] != old {
		return false
	}
	c.tenants[next.tenant.ID] = next
	return true
}

// drop removes an entry that good news has outdated.
func (c *cache) drop(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.tenants, id)
	delete(c.unknown, id)
}

// forget removes an entry, and voids every look-up under way.
func (c *cache) forget(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.epoch.Add(1)
	delete(c.tenants, id)
	delete(c.unknown, id)
}

func (c *cache) forgetAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.epoch.Add(1)
	c.tenants, c.unknown = nil, nil
}

func (c *cache) standingOf(plan *source.Plan, set source.Set) *standing {
	if s, ok := c.standings.Load(set.ID()); ok {
		return s.(*standing)
	}
	s := &standing{set: set}
	if plan != nil {
		s.pending = plan.Pending(set)
	}
	c.standings.Store(set.ID(), s)
	return s
}
