package task

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const maxMemoKeys = 1024

// Memo remembers a value per key for a while. One caller at a time reads it
// anew, while the others go on with the last one if that is not much older.
type Memo[T any] struct {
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

// Get returns the key's value if it is younger than ttl, and else what read returns. It keeps no error.
func (m *Memo[T]) Get(
	ctx context.Context, key int64, ttl time.Duration, read func(context.Context) (T, error),
) (value T, err error) {
	e := m.entry(key)
	last := e.last.Load()
	if last != nil {
		age, beingRead := time.Since(last.at), len(e.reading) > 0
		if age < ttl || age < 2*ttl && beingRead {
			return last.value, nil
		}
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
	value, err = read(ctx)
	if err == nil {
		e.last.Store(&reading[T]{value, at})
	}
	return value, err
}

func (m *Memo[T]) entry(key int64) *memoEntry[T] {
	m.mu.RLock()
	e := m.entries[key]
	m.mu.RUnlock()
	if e != nil {
		return e
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil || len(m.entries) > maxMemoKeys {
		m.entries = map[int64]*memoEntry[T]{}
	}
	if m.entries[key] == nil {
		m.entries[key] = &memoEntry[T]{reading: make(chan struct{}, 1)}
	}
	return m.entries[key]
}

// Clear forgets every value.
func (m *Memo[T]) Clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.entries = nil
}
