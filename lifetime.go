package tenantmig

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// lifetime tracks the work that Close must wait for, and ends it in two stages.
type lifetime struct {
	// open ends when Close is called: no new file starts. running ends after the
	// grace period: running files are cancelled.
	open, running    context.Context
	stopNew, stopAll context.CancelFunc

	mu   sync.Mutex
	work sync.WaitGroup
}

func newLifetime() *lifetime {
	l := &lifetime{}
	l.open, l.stopNew = context.WithCancel(context.Background())
	l.running, l.stopAll = context.WithCancel(context.Background())
	return l
}

// enter admits a piece of work, which must call l.work.Done, unless Close has been called.
func (l *lifetime) enter() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open.Err() != nil {
		return false
	}
	l.work.Add(1)
	return true
}

// spawn runs f in a goroutine that Close waits for, unless Close has been called.
func (l *lifetime) spawn(f func()) bool {
	if !l.enter() {
		return false
	}
	go func() {
		defer l.work.Done()
		f()
	}()
	return true
}

// do runs a caller's long operation under a context that Close ends too.
func (l *lifetime) do(ctx context.Context, f func(context.Context) error) error {
	if !l.enter() {
		return ErrClosed
	}
	defer l.work.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.open, cancel)()
	err := f(ctx)
	if err != nil && l.open.Err() != nil {
		return ErrClosed
	}
	return err
}

func (l *lifetime) end(grace time.Duration) {
	l.mu.Lock()
	l.stopNew()
	l.mu.Unlock()
	defer time.AfterFunc(grace, l.stopAll).Stop()
	l.work.Wait()
	l.stopAll()
}

// signal wakes everyone who waits on it.
type signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// next returns a channel that closes at the next raise.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

func (s *signal) raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// sleep waits for d, or for wake, which may be nil. It returns ctx's error.
func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-wake:
		case <-time.After(d):
		}
	}
	return ctx.Err()
}

// jitter returns a duration within spread of d.
func jitter(d, spread time.Duration) time.Duration {
	if spread <= 0 {
		return d
	}
	return d - spread + rand.N(2*spread+1)
}

// backoff returns the pause after n earlier tries: first, doubled each time up to limit, less up to half.
func backoff(n int, first, limit time.Duration) time.Duration {
	d := min(first<<min(n, 16), limit)
	return jitter(d*3/4, d/4)
}
