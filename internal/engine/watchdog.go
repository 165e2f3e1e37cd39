package engine

import (
	"context"
	"errors"
	"slices"
	"time"
)

var (
	errTimedOut    = errors.New("the file ran past its timeout")
	errSessionLost = errors.New("the server ended the migration's session")
)

// watchdog looks at a slow file's backend from another connection. It learns
// whom the file waits for, and notices a backend that ended unheard.
type watchdog struct {
	timer  *time.Timer
	done   chan struct{}
	cancel func()
	// blockers were last seen in the way, and blockedNow is set if they still
	// were at the last look. Both may be read after stop.
	blockers   []int32
	blockedNow bool
}

// watch returns a context that ends at the file's timeout or with its session.
func (r *run) watch(ctx context.Context) (context.Context, *watchdog) {
	ctx, lose := context.WithCancelCause(ctx)
	limited, cancel := context.WithTimeoutCause(ctx, r.limit, errTimedOut)
	dog := &watchdog{done: make(chan struct{}), cancel: func() { cancel(); lose(nil) }}
	interval, pid := min(r.Server.LockTimeout()/3, 250*time.Millisecond), r.PgConn().PID()
	dog.timer = time.AfterFunc(interval, func() {
		defer close(dog.done)
		// Behind a proxy that invents backend keys, the pid is never found.
		seen := false
		for ; limited.Err() == nil; interval = min(interval*5/4+time.Millisecond, time.Second) {
			look, cancel := Detach(ctx)
			alive, blockers, err := r.Server.Backend(look, pid)
			switch {
			case err != nil:
			case !alive && seen:
				lose(errSessionLost)
			case len(blockers) > 0 && !slices.Equal(blockers, dog.blockers):
				if dog.blockers = blockers; r.Blocked != nil {
					r.Blocked(look, blockers)
				}
			}
			cancel()
			if err == nil && limited.Err() == nil {
				seen, dog.blockedNow = seen || alive, len(blockers) > 0
			}
			select {
			case <-limited.Done():
			case <-time.After(interval):
			}
		}
	})
	return limited, dog
}

func (w *watchdog) stop() {
	w.cancel()
	if !w.timer.Stop() {
		<-w.done
	}
}
