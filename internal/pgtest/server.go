// Package pgtest supplies real PostgreSQL to the tests, the demo and the
// benchmarks, along with the proxies that they put in front of it.
//
// It must import only pgx and the standard library: whatever it imports ends up
// in the go.sum of tenantmig's users. The rest belongs in the pgserver command.
package pgtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
)

// Options adjusts a server that this package starts. A server named by
// TENANTMIG_TEST_DATABASE_URL is used as it is.
type Options struct {
	// Durable leaves fsync on, as a benchmark must.
	Durable bool
	// Private asks for a server that nobody else uses and that can restart, be backed up and have a standby.
	Private bool
	// installDir, if set, replaces the search for an installation.
	installDir string
	// crowded marks a server that gathers the databases of hundreds of tests.
	crowded bool
}

// settings returns the server's settings, each as NAME=VALUE.
func (o Options) settings() []string {
	settings := []string{"max_connections=500"}
	if !o.Durable {
		settings = append(settings, "fsync=off", "full_page_writes=off")
	}
	if o.crowded {
		// It would start a process for each database every minute, which takes most of a core.
		settings = append(settings, "autovacuum=off")
	}
	return settings
}

// Server is a running PostgreSQL server. Subject it to one restart, restore or failover at a time.
type Server struct {
	// URL connects as a role that can create roles and databases.
	URL string

	external bool
	local    *local // nil unless this process runs the server itself
	stop     func() error

	standby     *Standby // nil if it has none
	standbyPort string   // set once a multi-host URL names it
}

var errNotPrivate = errors.New("only a server started with Options.Private can restart, be copied or have a standby")

// Start finds PostgreSQL, trying in order: TENANTMIG_TEST_DATABASE_URL,
// installed binaries (or TENANTMIG_PG_DIR), Docker, and a download.
func Start(ctx context.Context, opts Options) (*Server, error) {
	if url := os.Getenv("TENANTMIG_TEST_DATABASE_URL"); url != "" && !opts.Private {
		return &Server{URL: url, external: true, stop: func() error { return nil }}, nil
	}
	if dir := cmp.Or(opts.installDir, installDir()); dir != "" {
		return startLocal(ctx, dir, opts)
	}
	s, err := startWithoutInstallation(ctx, opts)
	if err != nil {
		const remedy = "install it, start Docker, or set TENANTMIG_TEST_DATABASE_URL or TENANTMIG_PG_DIR"
		return nil, fmt.Errorf("no PostgreSQL: %s: %w", remedy, err)
	}
	return s, nil
}

// Restart stops a private server and starts it again on the same port and data.
func (s *Server) Restart() error {
	if s.local == nil {
		return errNotPrivate
	}
	return s.local.restart(fastShutdown)
}

// Crash is Restart without a clean shutdown. Commits that did not wait for the disk may be lost.
func (s *Server) Crash() error {
	if s.local == nil {
		return errNotPrivate
	}
	return s.local.restart(immediateShutdown)
}

func (s *Server) closeLocal() error {
	var err error
	if s.standby != nil {
		err = s.standby.discard()
	}
	return errors.Join(err, s.local.close())
}

// Close stops the server and removes its data, standby and backups, if this package started it.
func (s *Server) Close() error { return s.stop() }
