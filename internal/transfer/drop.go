package transfer

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// dropBatch is how many relations one transaction drops. Each takes a lock for
// every index, sequence and type, from a table that all sessions share.
const dropBatch = 25

// DropSchema drops a fenced schema a few relations at a time. It may return a BackupError, and can be run again.
func DropSchema(ctx context.Context, s *engine.Session, schema string) error {
	err := dropInBatches(ctx, s, schema, func(statements ...sqltext.Statement) error {
		return sendUnlessBackup(ctx, s, schema, statements...)
	})
	if _, held := errors.AsType[*HeldError](err); held {
		return cmp.Or(CheckBackups(ctx, s, schema), err) // the holder may be a backup
	}
	return err
}

// DropScratch is DropSchema for a rehearsal's schema and its side schemas.
// They were made while the backup older was running, which so does not have them.
func DropScratch(ctx context.Context, s *engine.Session, schema string, older *BackupError) error {
	sides, err := inspect.Sides(ctx, s.Pgx(), schema)
	if err != nil {
		return err
	}
	for _, name := range append(sides, schema) {
		if err := dropScratch(ctx, s, name, older); err != nil {
			return err
		}
	}
	return nil
}

func dropScratch(ctx context.Context, s *engine.Session, schema string, older *BackupError) error {
	running, ok := errors.AsType[*BackupError](CheckBackups(ctx, s, schema))
	if !ok || older == nil || *running != *older {
		return DropSchema(ctx, s, schema)
	}
	return dropInBatches(ctx, s, schema, func(statements ...sqltext.Statement) error {
		_, err := s.Send(ctx, statements...)
		return err
	})
}

func dropInBatches(ctx context.Context, s *engine.Session, schema string, send func(...sqltext.Statement) error) error {
	s.Discard() // it will have cached a great many catalog entries
	// What depends on others goes first, so that no cascade grows large.
	replies, err := s.Send(ctx, sqltext.Stmt(`
		SELECT format('DROP %s IF EXISTS %s.%I CASCADE',
			CASE relkind
				WHEN 'v' THEN 'VIEW'
				WHEN 'm' THEN 'MATERIALIZED VIEW'
				WHEN 'f' THEN 'FOREIGN TABLE'
				ELSE 'TABLE' END,
			$1::text, relname), oid
		FROM pg_class
		WHERE oid = ANY (`+inspect.Relations+`) AND relkind IN ('r', 'p', 'v', 'm', 'f')
		ORDER BY relkind IN ('v', 'm') DESC, relispartition DESC, relkind = 'p', oid DESC`, sqltext.Ident(schema)))
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(replies[0], dropBatch) {
		if err := dropTogether(ctx, s, batch, send); err != nil {
			return err
		}
	}
	return send(sqltext.Stmt("DROP SCHEMA IF EXISTS " + sqltext.Ident(schema) + " CASCADE"))
}

// lockedByDropSQL yields the relations $1, and those that dropping them locks too:
// the other ends of their foreign keys, and their parents.
const lockedByDropSQL = `
	SELECT unnest($1::oid[])
	UNION SELECT confrelid FROM pg_constraint WHERE conrelid = ANY ($1::oid[]) AND contype = 'f'
	UNION SELECT tgconstrrelid FROM pg_trigger WHERE tgrelid = ANY ($1::oid[]) AND tgconstrrelid <> 0
	UNION SELECT inhparent FROM pg_inherits WHERE inhrelid = ANY ($1::oid[])`

// dropTogether takes rows of a DROP statement and its relation's OID.
func dropTogether(
	ctx context.Context, s *engine.Session, batch engine.Reply, send func(...sqltext.Statement) error,
) error {
	locked, err := s.Send(ctx, sqltext.Stmt(lockedByDropSQL, sqltext.Array(valuesIn(batch, 1))))
	if err != nil {
		return err
	}
	return exclusively(ctx, s, valuesIn(locked[0], 0), func(limit sqltext.Statement) error {
		settings := []sqltext.Statement{sqltext.Stmt("SET client_min_messages = warning"), limit}
		return send(append(settings, statementsIn(batch, 0)...)...)
	})
}

// DropRole drops a tenant's role. A role that was granted something elsewhere is
// left: it cannot log in, and its name is never used again.
func DropRole(ctx context.Context, s *engine.Session, role string) error {
	replies, err := s.Send(ctx, sqltext.Stmt("SELECT pg_catalog.to_regrole($1)", sqltext.Ident(role)))
	if err != nil || replies[0].Value() == "" {
		return err
	}
	_, err = s.Send(ctx, sqltext.Stmt("DROP ROLE "+sqltext.Ident(role)))
	// From PostgreSQL 16 on, a role that came from an older server is not ours to drop. It has no rights left.
	if sqlstate.Is(err, sqlstate.DependentObjectsStillExist, sqlstate.InsufficientPrivilege) {
		return nil
	}
	return err
}
