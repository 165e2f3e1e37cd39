// Package pgtest supplies real PostgreSQL to the tests, the demo and the
// benchmarks, along with the proxies that they put in front of it.
package pgtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
)

// Options adjusts a server that this package starts. A server named by
// TENANTMIG_TEST_DATABASE_URL is used as it is.
type Options struct {
	// Durable leaves fsync on, as a benchmark must.
	Durable bool
	// Private asks for a server that nobody else uses and that can Restart.
	Private bool
	// installDir, if set, replaces the search for an installation.
	installDir string
}

// Server is a running PostgreSQL server.
type Server struct {
	// URL connects as a role that can create roles and databases.
	URL string

	external bool
	restart  func() error
	stop     func() error
}

// Start finds PostgreSQL, trying in order: TENANTMIG_TEST_DATABASE_URL,
// installed binaries (or TENANTMIG_PG_DIR), Docker, and a download.
func Start(ctx context.Context, opts Options) (*Server, error) {
	if url := os.Getenv("TENANTMIG_TEST_DATABASE_URL"); url != "" && !opts.Private {
		return &Server{URL: url, external: true, stop: func() error { return nil }}, nil
	}
	settings := map[string]string{"max_connections": "500"}
	if !opts.Durable {
		maps.Copy(settings, map[string]string{"fsync": "off", "full_page_writes": "off"})
	}
	if dir := cmp.Or(opts.installDir, installDir()); dir != "" {
		return startEmbedded(ctx, dir, settings)
	}
	var dockerErr error
	if !opts.Private {
		var s *Server
		if s, dockerErr = startDocker(ctx, settings); dockerErr == nil {
			return s, nil
		}
	}
	s, err := startEmbedded(ctx, "", settings)
	if err != nil {
		return nil, fmt.Errorf("no PostgreSQL: install it, start Docker, or set TENANTMIG_TEST_DATABASE_URL or TENANTMIG_PG_DIR: %w",
			errors.Join(dockerErr, err))
	}
	return s, nil
}

// Restart stops a private server and starts it again on the same port and data.
func (s *Server) Restart() error {
	if s.restart == nil {
		return errors.New("only a server started with Options.Private can restart")
	}
	return s.restart()
}

// Close stops the server and removes its data, if this package started it.
func (s *Server) Close() error { return s.stop() }
