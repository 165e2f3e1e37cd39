package cluster

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// budget bounds the sockets open to one server across all its pools. Counting
// sockets, not pool entries, means that no path through pgx can leak a token.
type budget struct {
	tokens  chan struct{}
	waiting atomic.Int32
	// evict closes one idle connection, if there is any.
	evict func()
}

func (b *budget) take(ctx context.Context) error {
	select {
	case b.tokens <- struct{}{}:
		return nil
	default:
	}
	b.waiting.Add(1)
	defer b.waiting.Add(-1)
	ticker := time.NewTicker(50 * time.Millisecond)
	for {
		b.evict()
		select {
		case b.tokens <- struct{}{}:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
	}
}

// ample reports whether a connection that is not needed may be opened.
func (b *budget) ample() bool { return len(b.tokens) < cap(b.tokens)*2/3 }

// charge makes each connection of a pool take a token while it is open.
func (b *budget) charge(config *pgxpool.Config) {
	before, after := config.BeforeConnect, config.AfterConnect
	config.BeforeConnect = func(ctx context.Context, conn *pgx.ConnConfig) error {
		if before != nil {
			if err := before(ctx, conn); err != nil {
				return err
			}
		}
		dial := conn.DialFunc
		open := &atomic.Bool{}
		conn.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
			// A second socket carries a cancel request, which must not wait.
			if open.Load() {
				return dial(ctx, network, addr)
			}
			if err := b.take(ctx); err != nil {
				return nil, err
			}
			ctx, cancel := context.WithTimeout(ctx, connectTimeout)
			defer cancel()
			socket, err := dial(ctx, network, addr)
			if err != nil {
				<-b.tokens
				return nil, err
			}
			open.Store(true)
			_ = socket.SetDeadline(time.Now().Add(connectTimeout))
			return &chargedSocket{Conn: socket, budget: b, open: open}, nil
		}
		return nil
	}
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		if after != nil {
			if err := after(ctx, conn); err != nil {
				return err
			}
		}
		return conn.PgConn().Conn().SetDeadline(time.Time{})
	}
}

type chargedSocket struct {
	net.Conn
	once   sync.Once
	budget *budget
	open   *atomic.Bool
}

// Close waits briefly, if the budget is tight, for the server to hang up too, so
// that the server's own count of our connections stays within it.
func (s *chargedSocket) Close() (err error) {
	s.once.Do(func() {
		tight := len(s.budget.tokens) > cap(s.budget.tokens)/2
		if tight && s.closeWrite() {
			_ = s.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
			_, _ = io.Copy(io.Discard, s.Conn)
		}
		err = s.Conn.Close()
		s.open.Store(false)
		<-s.budget.tokens
	})
	return err
}

// closeWrite shuts the sending half of the socket, and reports whether it could.
func (s *chargedSocket) closeWrite() bool {
	half, ok := s.Conn.(interface{ CloseWrite() error })
	return ok && half.CloseWrite() == nil
}

// evict closes an idle connection of the pool that was used longest ago.
func (s *Server) evict() {
	var oldest *pool
	s.mu.Lock()
	for _, p := range s.pools {
		older := oldest == nil || p.used.Before(oldest.used)
		if older && p.Stat().IdleConns() > 0 {
			oldest = p
		}
	}
	s.mu.Unlock()
	if oldest == nil {
		return
	}
	idle := oldest.AcquireAllIdle(s.cluster.ctx)
	for i := len(idle) - 1; i >= 0; i-- {
		if i == 0 {
			HangUp(idle[i].Conn())
		}
		idle[i].Release()
	}
}
