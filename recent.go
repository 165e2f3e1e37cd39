package tenantmig

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/tenantmig/tenantmig/internal/registry"
)

// recent holds answers that requests need but that must not cost each a query.
type recent struct {
	wave     memo[registry.Wave]
	reached  memo[bool]
	policies memo[error]
	// spareLimit is the version that spares stop at, once a Go migration has asked for its tenant.
	spareLimit     atomic.Int64
	spareTaken     signal
	logUnavailable rate.Sometimes
}

// memo remembers a value per key for a while. One caller at a time reads it
// anew, while the others go on with the last one if that is not much older.
type memo[T any] struct {
	mu      sync.RWMutex
	entries map[int64]*memoEntry[T]
}

type memoEntry[T any] struct {
	reading chan struct{}
	last    atomic.Pointer[reading[T]]
}

type reading[T any] struct {
	value T
	at    time.Time
}

func (m *memo[T]) get(ctx context.Context, key int64, ttl time.Duration, read func(context.Context) (T, error)) (value T, err error) {
	e := m.entry(key)
	last := e.last.Load()
	if last != nil && time.Since(last.at) < ttl {
		return last.value, nil
	}
	if last != nil && time.Since(last.at) < 2*ttl && len(e.reading) > 0 {
		return last.value, nil
	}
	select {
	case e.reading <- struct{}{}:
		defer func() { <-e.reading }()
	case <-ctx.Done():
		return value, ctx.Err()
	}
	if now := e.last.Load(); now != last {
		return now.value, nil
	}
	at := time.Now()
	if value, err = read(ctx); err == nil {
		e.last.Store(&reading[T]{value, at})
	}
	return value, err
}

func (m *memo[T]) entry(key int64) *memoEntry[T] {
	m.mu.RLock()
	e := m.entries[key]
	m.mu.RUnlock()
	if e != nil {
		return e
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil || len(m.entries) > 1024 {
		m.entries = map[int64]*memoEntry[T]{}
	}
	if m.entries[key] == nil {
		m.entries[key] = &memoEntry[T]{reading: make(chan struct{}, 1)}
	}
	return m.entries[key]
}

func (m *memo[T]) clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.entries = nil
}
