package route

import (
	"hash/maphash"
	"sync"
)

var seed = maphash.MakeSeed()

// sightings remembers some of the statements that have come, by their hashes.
type sightings struct {
	mu     sync.Mutex
	hashes map[uint64]bool
}

// again notes a statement, and reports whether it had come before. Past limit, it starts anew.
func (s *sightings) again(hash uint64, limit int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hashes[hash] {
		return true
	}
	if s.hashes == nil || len(s.hashes) > limit {
		s.hashes = map[uint64]bool{}
	}
	s.hashes[hash] = true
	return false
}

// worthPreparing reports whether a statement is likely to come again while it is still prepared.
func (l *lease) worthPreparing(c *call) bool {
	b, hash := l.backend, maphash.String(seed, c.sql)
	// One with its values written in seldom comes twice.
	if len(c.args) == 0 && !l.router.sighted.again(hash, maxFootprints) {
		return false
	}
	// Once it would push another out, it has to come about as often as the others do.
	// So traffic that outgrows the memory limit does not churn them all.
	return !b.full || b.passedOver.again(hash^maphash.Comparable(seed, l.visitor.key), b.recent.Len())
}
