package chaos

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

const (
	homeName = "default"
	farName  = "far"
	// anyServer leaves the choice to the library.
	anyServer = ""
)

// server is a primary and, at times, a standby. Each instance has a URL with two hosts, which are proxies of its own.
type server struct {
	name string
	pg   *pgtest.Server
	// db leads straight to the primary.
	db    *pgtest.DB
	hosts [2]host
	// primary is the index of the host that leads to the primary.
	primary int
	// demoted is the old primary that a switchover has left up, or nil.
	demoted *pgtest.Standby
}

// host is each instance's proxy to one PostgreSQL.
type host [instances]*pgtest.Proxy

func (h host) disconnect() { h.setDown(true) }
func (h host) reconnect()  { h.setDown(false) }

func (h host) setDown(down bool) {
	for _, proxy := range h {
		proxy.SetDown(down)
	}
}

func newServer(t *testing.T, name string) *server {
	s := &server{name: name, pg: pgtest.NewServer(t)}
	s.db = pgtest.NewOn(t, s.pg)
	s.db.Admin("ALTER ROLE " + s.db.Name + " CREATEDB CREATEROLE")
	for h := range s.hosts {
		for i := range instances {
			s.hosts[h][i] = s.db.Proxy()
		}
	}
	s.standbyHost().disconnect()
	return s
}

func (s *server) primaryHost() host { return s.hosts[s.primary] }
func (s *server) standbyHost() host { return s.hosts[1-s.primary] }

func (s *server) urlFor(i int) string { return s.hosts[0][i].MultiHostURL(s.hosts[1][i]) }

// startStandby returns a standby that has caught up, and that the instances can reach.
func (s *server) startStandby(ctx context.Context, replication pgtest.Replication) *pgtest.Standby {
	standby := must(s.pg.StartStandby(ctx, replication))
	for _, proxy := range s.standbyHost() {
		proxy.SetTarget(standby.Addr())
	}
	s.standbyHost().reconnect()
	return standby
}

// switchOver promotes the standby, and leaves the old primary up but read-only.
func (s *server) switchOver(ctx context.Context, standby *pgtest.Standby) {
	must(0, standby.SwitchOver(ctx, pgtest.ReadOnly))
	s.primary = 1 - s.primary
	s.demoted = standby
	s.db = s.db.OnPrimary()
}

func (s *server) removeDemoted() {
	if s.demoted == nil {
		return
	}
	s.standbyHost().disconnect()
	must(0, s.demoted.Close())
	s.demoted = nil
}

// isolate cuts the instances off, as a crash does, and returns once they can commit nothing more.
func (s *server) isolate(t *testing.T) {
	s.primaryHost().disconnect()
	conn := must(pgx.Connect(t.Context(), s.db.URL))
	defer conn.Close(t.Context())
	const endOthers = `SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
		WHERE usename = current_user AND backend_type = 'client backend' AND pid <> pg_backend_pid()`
	pgtest.Eventually(t, "the instances' sessions to end", func() bool {
		var sessions int
		must(0, conn.QueryRow(t.Context(), endOthers).Scan(&sessions))
		return sessions == 0
	})
}
