package task

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/errs"
)

// Signal wakes everyone who waits on it.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Next returns a channel that closes at the next Raise.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Raise wakes those who wait now.
func (s *Signal) Raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Sleep waits for d, and returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error { return SleepOrWake(ctx, d, nil) }

// SleepOrWake is Sleep that also ends when wake closes.
func SleepOrWake(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-wake:
		case <-time.After(d):
		}
	}
	return ctx.Err()
}

// Jitter returns a duration within spread of d.
func Jitter(d, spread time.Duration) time.Duration {
	if spread <= 0 {
		return d
	}
	return d - spread + rand.N(2*spread+1)
}

// Backoff returns the pause after n earlier tries: first, doubled each time up to limit, less up to half.
func Backoff(n int, first, limit time.Duration) time.Duration {
	d := min(first<<min(n, 16), limit)
	return Jitter(d*3/4, d/4)
}

// Patience is how long work goes on retrying an error that may pass.
const Patience = 2 * time.Minute

// Retry repeats f while its error is worth waiting on, for up to Patience.
func Retry(ctx context.Context, f func() error) error {
	start := time.Now()
	for tries := 0; ; tries++ {
		err := f()
		if !errs.WorthWaiting(err) || time.Since(start) > Patience {
			return err
		}
		if Sleep(ctx, Backoff(tries, 20*time.Millisecond, 2*time.Second)) != nil {
			return err
		}
	}
}

// DefaultWorkers is how many tenants a verb works on at once, unless it is told otherwise.
const DefaultWorkers = 4
