package pgtest

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newNotes returns a private server, and a database on it with the table notes.
func newNotes(t *testing.T) (*Server, *DB) {
	t.Parallel()
	s := NewServer(t)
	db := NewOn(t, s)
	db.Exec("CREATE TABLE notes (id serial, note text)")
	return s, db
}

func note(db *DB, text string) { db.Exec("INSERT INTO notes (note) VALUES ($1)", text) }

func wantNotes(t *testing.T, db *DB, want string) {
	t.Helper()
	if got := Value[string](db, "SELECT string_agg(note, ' ' ORDER BY id) FROM notes"); got != want {
		t.Fatalf("the notes are %q, want %q", got, want)
	}
}

func wantTimeline(t *testing.T, s *Server, want string) {
	t.Helper()
	conn := must(pgx.Connect(t.Context(), s.URL))
	defer conn.Close(t.Context())
	var got string
	check(t, conn.QueryRow(t.Context(), "SELECT ltrim(left(pg_walfile_name(pg_current_wal_lsn()), 8), '0')").Scan(&got))
	if got != want {
		t.Fatalf("the timeline is %s, want %s", got, want)
	}
}

func TestAFailoverLosesOnlyWhatTheStandbyMissed(t *testing.T) {
	s, db := newNotes(t)
	lagging := must(s.StartStandby(t.Context(), Asynchronous))
	note(db, "replayed")
	check(t, lagging.CatchUp(t.Context()))
	check(t, lagging.Stop())
	note(db, "lost")
	check(t, lagging.FailOver(t.Context()))
	wantNotes(t, db, "replayed")

	synchronous := must(s.StartStandby(t.Context(), Synchronous))
	note(db, "acknowledged")
	check(t, synchronous.FailOver(t.Context()))
	note(db, "alone")
	wantNotes(t, db, "replayed acknowledged alone")
	wantTimeline(t, s, "3")
	if left := must(filepath.Glob(s.local.work + "/data*")); len(left) != 2 {
		t.Fatalf("want one data folder and its log, got %v", left)
	}

	check(t, must(s.StartStandby(t.Context(), Synchronous)).Close())
	note(db, "not waiting")
	last := must(s.StartStandby(t.Context(), Asynchronous))
	check(t, s.Close())
	if last.local.ping(t.Context()) == nil || !isGone(s.local.work) {
		t.Fatal("the standby or its folder is still there")
	}
}

func TestAMultiHostURLOutlastsSwitchovers(t *testing.T) {
	s, db := newNotes(t)
	standby := must(s.StartStandby(t.Context(), Synchronous))
	url := standby.MultiHostURL(db.URL) + "&target_session_attrs=read-write"
	switchOver := func(demotion Demotion, text string) {
		old := db.OnPrimary()
		check(t, standby.SwitchOver(t.Context(), demotion))
		_, err := old.Pool.Exec(t.Context(), "DELETE FROM notes")
		if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != "25006" {
			t.Fatalf("a write to the old primary got %v", err)
		}
		conn := must(pgx.Connect(t.Context(), url))
		defer conn.Close(t.Context())
		must(conn.Exec(t.Context(), "INSERT INTO notes (note) VALUES ($1)", text))
	}
	switchOver(Follower, "a")
	switchOver(Follower, "b")
	switchOver(ReadOnly, "c")
	check(t, standby.Close())
	standby = must(s.StartStandby(t.Context(), Synchronous))
	switchOver(ReadOnly, "d")
	wantNotes(t, db.OnPrimary(), "a b c d")
}

func TestABackupCanBeRestoredAgainAndAgain(t *testing.T) {
	s, db := newNotes(t)
	must(s.StartStandby(t.Context(), Synchronous))
	note(db, "saved")
	backup := must(s.Backup(t.Context()))
	for timeline, number := range map[Timeline]string{SameTimeline: "1", NewTimeline: "2"} {
		note(db, "lost")
		check(t, backup.Restore(t.Context(), timeline))
		wantTimeline(t, s, number)
		note(db, "flushed")
		check(t, s.Crash())
		wantNotes(t, db, "saved flushed")
	}
}
