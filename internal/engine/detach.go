package engine

import (
	"context"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// detachPartition runs DETACH PARTITION CONCURRENTLY. An interrupted one leaves the
// partition pending, and then only FINALIZE can finish it.
func (r *run) detachPartition(ctx context.Context, step source.Step, p progress) error {
	replies, err := r.Send(ctx, sqltext.Stmt(`SELECT inhdetachpending FROM pg_catalog.pg_inherits
		WHERE inhparent = pg_catalog.to_regclass($1) AND inhrelid = pg_catalog.to_regclass($2)`,
		step.Table, step.Partition))
	if err != nil {
		return err
	}
	command := &step.Commands[0]
	sql := command.SQL
	switch pending := replies[0].Value(); {
	case pending == "t":
		sql = "ALTER TABLE " + step.Table + " DETACH PARTITION " + step.Partition + " FINALIZE"
	case pending == "" && p.Started != "":
		return nil // it had finished
	case pending == "":
		return r.sendAlone(ctx, command, sql) // the server says what is wrong
	}
	if err := r.markStarted(ctx, step, p); err != nil {
		return err
	}
	return r.withoutLockTimeout(ctx, command, sql)
}
