package pgtest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// stubPgserver writes a shell script that stands in for the pgserver command.
func stubPgserver(t *testing.T, script string) string {
	path := filepath.Join(t.TempDir(), "pgserver")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAContainerRunsUntilClose(t *testing.T) {
	pgserver := stubPgserver(t, `echo "$*"; read -r line; rm "$0"`)
	s := must(startThrough(t.Context(), pgserver, Options{Durable: true}))
	if s.URL != "docker max_connections=500" || isGone(pgserver) {
		t.Errorf("the command answered %q, or has ended already", s.URL)
	}
	if err := s.Close(); err != nil || !isGone(pgserver) {
		t.Fatalf("Close did not wait for the command to clean up: %v", err)
	}
}

func TestWithoutDockerTheDownloadIsRun(t *testing.T) {
	skipIfShort(t)
	installed := must(Start(t.Context(), Options{Private: true}))
	defer installed.Close()
	t.Setenv("DOWNLOADED", filepath.Dir(installed.local.bin))
	s := must(startThrough(t.Context(), stubPgserver(t, `[ "$1" = download ] && echo "$DOWNLOADED"`), Options{}))
	defer s.Close()
	if err := s.exec(t.Context(), "SELECT"); err != nil {
		t.Fatal(err)
	}
}

func TestWithNoSourceTheErrorGivesEachReason(t *testing.T) {
	_, err := startThrough(t.Context(), stubPgserver(t, `echo "no $1 here" >&2; exit 1`), Options{})
	for _, reason := range []string{"no docker here", "no download here"} {
		if err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%q is missing from: %v", reason, err)
		}
	}
}
