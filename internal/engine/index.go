package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// buildIndex runs CREATE INDEX CONCURRENTLY. An interrupted build leaves an
// invalid index, which IF NOT EXISTS would take for a finished one.
func (r *run) buildIndex(ctx context.Context, step source.Step, p progress) error {
	command := &step.Commands[0]
	valid, err := r.sweepIndexes(ctx, step, p)
	if err != nil {
		return err
	}
	builtByStep := func(name string) bool { return ownsIndex(step, p, name) && !slices.Contains(p.Indexes, name) }
	if p.Started != "" && slices.ContainsFunc(valid, builtByStep) {
		return nil
	}
	if p.Started == "" {
		p.Indexes = valid
		if step.IndexName == "" {
			// Without a name, only their absence from this list marks our leftovers.
			if p.Indexes, err = r.indexNames(ctx, step.Table, anyIndex); err != nil {
				return err
			}
		}
	}
	if err := r.markStarted(ctx, step, p); err != nil {
		return err
	}
	err = r.withoutLockTimeout(ctx, command, command.SQL)
	if err != nil && !r.IsClosed() && ctx.Err() == nil {
		// A leftover unique index would go on refusing the tenant's writes. With
		// it gone, the step has not started, and a corrected file may replace it.
		p.Started = step.Chain(p.Digest)
		if _, sweepErr := r.sweepIndexes(ctx, step, p); sweepErr == nil {
			p.Started = ""
			p.Indexes = nil
			err = errors.Join(err, r.mark(ctx, &p))
		}
	}
	return err
}

// ownsIndex reports whether an index on the step's table may be the step's own.
func ownsIndex(step source.Step, p progress, name string) bool {
	if step.IndexName != "" {
		return name == sqltext.Truncate(step.IndexName)
	}
	return p.Started != "" && !slices.Contains(p.Indexes, name)
}

// sweepIndexes drops the step's invalid leftovers, and returns the table's valid indexes.
func (r *run) sweepIndexes(ctx context.Context, step source.Step, p progress) ([]string, error) {
	invalid, err := r.Send(ctx, sqltext.Stmt(`
		SELECT c.relname, c.oid::regclass
		FROM pg_catalog.pg_index i
		JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid
		WHERE i.indrelid = pg_catalog.to_regclass($1) AND NOT i.indisvalid`, step.Table))
	if err != nil {
		return nil, err
	}
	for _, row := range invalid[0] {
		name, qualified := row[0], row[1]
		if ownsIndex(step, p, name) {
			if err := r.withoutLockTimeout(ctx, &step.Commands[0], "DROP INDEX CONCURRENTLY "+qualified); err != nil {
				return nil, err
			}
		}
	}
	return r.indexNames(ctx, step.Table, validIndex)
}

// The conditions that indexNames takes.
const (
	anyIndex   = "true"
	validIndex = "i.indisvalid"
)

func (r *run) indexNames(ctx context.Context, table, condition string) ([]string, error) {
	replies, err := r.Send(ctx, sqltext.Stmt(`
		SELECT c.relname
		FROM pg_catalog.pg_index i
		JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid
		WHERE i.indrelid = pg_catalog.to_regclass($1) AND `+condition, table))
	if err != nil {
		return nil, err
	}
	return slices.Concat(replies[0]...), nil
}

// dropReindexLeftovers removes the copies that an interrupted REINDEX CONCURRENTLY leaves.
func (r *run) dropReindexLeftovers(ctx context.Context, command *source.Command) error {
	replies, err := r.Send(ctx, sqltext.Stmt(`
		SELECT c.oid::regclass
		FROM pg_catalog.pg_index i
		JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid
		WHERE NOT i.indisvalid AND c.relnamespace = $1::regnamespace AND c.relname ~ '_cc(new|old)[0-9]*$'`,
		sqltext.Ident(r.Schema)))
	if err != nil {
		return err
	}
	for _, row := range replies[0] {
		if err := r.withoutLockTimeout(ctx, command, "DROP INDEX CONCURRENTLY "+row[0]); err != nil {
			return err
		}
	}
	return nil
}
