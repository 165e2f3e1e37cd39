package transfer

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// pg_dump lists the tables by name, then locks them, and reads them last. It locks no
// schema. So a rename or a drop does not wait for it, and makes the whole backup fail.

// BackupError reports a backup that the work would make fail.
type BackupError struct {
	// Who is the program and its backend's pid.
	Who string
}

func (e *BackupError) Error() string { return "a backup is running: " + e.Who }

// IsBackup reports whether err holds a BackupError.
func IsBackup(err error) bool {
	_, ok := errors.AsType[*BackupError](err)
	return ok
}

// backupSQL names the backups that a change to the schema $1 of the database $2 would break. It knows
// one by its name or, as that can be set, by its reading a history table, which no query of a tenant's does
// outside the library. pg_dumpall lists the databases at its start, so it counts only if one is to go, as $3 says.
const backupSQL = `SELECT string_agg(format('%s (pid %s) on database %s',
		coalesce(nullif(application_name, ''), 'a session'), pid, quote_ident(datname)), ', ' ORDER BY pid)
	FROM pg_catalog.pg_stat_activity a
	WHERE $3 AND application_name = 'pg_dumpall'
		OR datname = coalesce(nullif($2, ''), current_database()) AND pid <> pg_backend_pid() AND (
			application_name = 'pg_dump'
			OR application_name NOT LIKE 'tenantmig%' AND pid IN (
				SELECT pid FROM pg_catalog.pg_locks
				WHERE relation = to_regclass(quote_ident($1) || '.goose_db_version') AND mode = 'AccessShareLock'
				EXCEPT SELECT pid FROM pg_catalog.pg_locks WHERE locktype = 'advisory'))`

// noBackup returns a statement that fails while a backup is running. In a transaction, it
// belongs both before the change, which would queue behind the backup, and just before the commit.
func noBackup(schema, droppedDatabase string) sqltext.Statement {
	find := sqltext.Stmt(backupSQL, schema, droppedDatabase, strconv.FormatBool(droppedDatabase != ""))
	return sqltext.Stmt("DO " + sqltext.Literal(`DECLARE who text; BEGIN
		PERFORM pg_catalog.pg_stat_clear_snapshot();
		who := (`+find.SQL+`);
		IF who IS NOT NULL THEN
			RAISE '%', who USING ERRCODE = '`+string(sqlstate.BackupRunning)+`';
		END IF;
	END`))
}

func explainBackup(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && sqlstate.Is(err, sqlstate.BackupRunning) {
		return &BackupError{Who: pgErr.Message}
	}
	return err
}

// CheckBackups returns a BackupError if one is running that has the schema.
func CheckBackups(ctx context.Context, s *engine.Session, schema string) error {
	_, err := s.Send(ctx, noBackup(schema, ""))
	return explainBackup(err)
}

// sendUnlessBackup runs statements that change a schema in one transaction, or returns a BackupError.
func sendUnlessBackup(ctx context.Context, s *engine.Session, schema string, statements ...sqltext.Statement) error {
	guard := []sqltext.Statement{noBackup(schema, "")}
	_, err := s.Send(ctx, slices.Concat(guard, statements, guard)...)
	return explainBackup(err)
}

// DropDatabase drops a dedicated database, or returns a BackupError.
func DropDatabase(ctx context.Context, s *engine.Session, name string) error {
	if _, err := s.Send(ctx, noBackup(name, name)); err != nil {
		return explainBackup(err)
	}
	return s.DropDatabase(ctx, name)
}
