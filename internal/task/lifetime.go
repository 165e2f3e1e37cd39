// Package task holds the means for concurrent work: its lifetime, waiting, retrying, and sharing an answer.
package task

import (
	"context"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/errs"
)

// Lifetime tracks the work that Close must wait for, and ends it in two stages.
type Lifetime struct {
	// Open ends when Close is called: no new file starts.
	Open context.Context
	// Running ends after the grace period: running files are cancelled.
	Running context.Context

	stopNew, stopAll context.CancelFunc

	mu   sync.Mutex
	work sync.WaitGroup
}

// NewLifetime returns one that is open.
func NewLifetime() *Lifetime {
	l := &Lifetime{}
	l.Open, l.stopNew = context.WithCancel(context.Background())
	l.Running, l.stopAll = context.WithCancel(context.Background())
	return l
}

// Closing reports whether End has been called.
func (l *Lifetime) Closing() bool { return l.Open.Err() != nil }

// Enter admits a piece of work, which must call Leave, unless End has been called.
func (l *Lifetime) Enter() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.Closing() {
		return false
	}
	l.work.Add(1)
	return true
}

// Leave ends a piece of work that Enter admitted.
func (l *Lifetime) Leave() { l.work.Done() }

// Go runs f in a goroutine that End waits for, unless End has been called.
func (l *Lifetime) Go(f func()) bool {
	if !l.Enter() {
		return false
	}
	go func() {
		defer l.Leave()
		f()
	}()
	return true
}

// Do runs a caller's long operation under a context that End ends too.
func (l *Lifetime) Do(ctx context.Context, f func(context.Context) error) error {
	if !l.Enter() {
		return errs.ErrClosed
	}
	defer l.Leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.Open, cancel)()
	err := f(ctx)
	if err != nil && l.Closing() {
		return errs.ErrClosed
	}
	return err
}

// End stops new work, cancels what still runs after grace, and waits for all of it.
func (l *Lifetime) End(grace time.Duration) {
	l.mu.Lock()
	l.stopNew()
	l.mu.Unlock()
	defer time.AfterFunc(grace, l.stopAll).Stop()
	l.work.Wait()
	l.stopAll()
}
