package chaos

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// roster is the tenants that the clients know of. No ID is used twice.
type roster struct {
	mu     sync.Mutex
	issued int
	active []string
	// retired holds those that are to be deleted, or have been, oldest first.
	retired []string
}

func (r *roster) newID() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.issued++
	return fmt.Sprintf("t%05d", r.issued)
}

// mayHaveDatabase holds for one tenant in ten, as each database adds 7 MB to every backup.
func mayHaveDatabase(id string) bool { return strings.HasSuffix(id, "0") }

func (r *roster) add(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.active = append(r.active, id)
}

func (r *roster) all() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.active)
}

// pick returns the active tenant that a random number stands for.
func (r *roster) pick(draw int) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.active[draw%len(r.active)]
}

// pickForTraffic is pick that also returns the last few retired tenants, which must stay away.
func (r *roster) pickForTraffic(draw int) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	ids := slices.Concat(r.active, r.retired[max(0, len(r.retired)-5):])
	return ids[draw%len(ids)]
}

// retire reports whether the tenant was active.
func (r *roster) retire(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.active, id)
	if i < 0 {
		return false
	}
	r.active = slices.Delete(r.active, i, i+1)
	r.retired = append(r.retired, id)
	return true
}

func (r *roster) isRetired(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.retired, id)
}
