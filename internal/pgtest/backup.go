package pgtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Backup is a physical backup of a whole server. It can be restored many times.
type Backup struct {
	server *Server
	dir    string
}

// Timeline says how a restored server starts.
type Timeline int

const (
	// NewTimeline recovers as from an archive, as a point-in-time restore does.
	NewTimeline Timeline = iota
	// SameTimeline recovers as from a crash, as a restored disk snapshot does.
	// Neither the timeline nor the system identifier then shows the restore.
	SameTimeline
)

// Backup copies a private server while it runs. The copy goes with the server at the latest.
func (s *Server) Backup(ctx context.Context) (*Backup, error) {
	if s.local == nil {
		return nil, errNotPrivate
	}
	dir, err := s.local.newFolder("backup-")
	if err != nil {
		return nil, err
	}
	if err := s.local.backUp(ctx, dir); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return &Backup{server: s, dir: dir}, nil
}

// Restore kills the server, and starts it on the same port with the backup's data.
// Its standby, if any, is closed, as it is ahead of that data.
func (b *Backup) Restore(ctx context.Context, timeline Timeline) error {
	s := b.server
	l := s.local
	if err := l.remove(); err != nil {
		return err
	}
	if s.standby != nil {
		if err := s.standby.discard(); err != nil {
			return err
		}
	}
	if err := l.mkdir(l.data); err != nil {
		return err
	}
	if err := l.copyFolder(b.dir, l.data, func(string) bool { return false }); err != nil {
		return err
	}
	if timeline == SameTimeline {
		return l.start(ctx)
	}
	return l.startOnNewTimeline(ctx)
}

// Close removes the backup.
func (b *Backup) Close() error { return os.RemoveAll(b.dir) }

// backUp does the work of pg_basebackup, which not every installation has.
func (l *local) backUp(ctx context.Context, dir string) error {
	conn, err := pgx.Connect(ctx, l.url())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	// Until the session ends, the slot keeps the WAL that the copy needs.
	const keepWAL = `SELECT pg_create_physical_replication_slot('backup_' || pg_backend_pid(),
		immediately_reserve => true, temporary => true)`
	if _, err := conn.Exec(ctx, keepWAL); err != nil {
		return err
	}
	var firstWAL, lastWAL, label string
	const start = "SELECT pg_walfile_name(pg_backup_start('pgtest', fast => true))"
	if err := conn.QueryRow(ctx, start).Scan(&firstWAL); err != nil {
		return err
	}
	if err := l.copyFolder(l.data, dir, leftOutOfBackups); err != nil {
		return fmt.Errorf("copy the data folder: %w", err)
	}
	const stop = "SELECT pg_walfile_name(lsn), labelfile FROM pg_backup_stop(wait_for_archive => false)"
	if err := conn.QueryRow(ctx, stop).Scan(&lastWAL, &label); err != nil {
		return err
	}
	err = l.copyFolder(filepath.Join(l.data, "pg_wal"), filepath.Join(dir, "pg_wal"), func(name string) bool {
		inRange := name >= firstWAL && name <= lastWAL
		return !inRange && !strings.HasSuffix(name, ".history")
	})
	if err != nil {
		return fmt.Errorf("copy the WAL: %w", err)
	}
	return errors.Join(l.writeFile(filepath.Join(dir, "backup_label"), label), l.forgetStandby(dir))
}

func leftOutOfBackups(file string) bool {
	switch path.Dir(file) {
	case "pg_wal", "pg_replslot", "pg_dynshmem", "pg_notify", "pg_stat_tmp", "pg_subtrans":
		return true
	}
	return strings.HasPrefix(file, "postmaster.") || path.Base(file) == "pg_internal.init"
}

// startOnNewTimeline replays all the WAL that the data folder has, and ends as a
// promotion does. It takes no connection until it can write.
func (l *local) startOnNewTimeline(ctx context.Context) error {
	if err := os.RemoveAll(filepath.Join(l.data, standbySignal)); err != nil {
		return err
	}
	if err := l.writeFile(filepath.Join(l.data, "recovery.signal"), ""); err != nil {
		return err
	}
	return l.start(ctx, "restore_command=exit 1", "hot_standby=off")
}
