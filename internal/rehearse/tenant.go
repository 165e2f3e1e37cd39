package rehearse

import (
	"context"
	"errors"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// OnTenant runs the pending transactional files on a real schema in one
// transaction, which the caller rolls back by closing the session.
func (s Setup) OnTenant(ctx context.Context, session *engine.Session, jobs []engine.Job) ([]Finding, error) {
	var r report
	var before schemaState
	for i, job := range jobs {
		f := job.File
		if f.Up.NoTransaction {
			r.warn(f, NotRehearsed, "it runs outside a transaction, "+
				"so it and the %d files after it cannot be rehearsed on a real tenant", len(jobs)-i-1)
			break
		}
		if i == 0 {
			if _, err := session.Send(ctx, sqltext.Stmt("BEGIN")); err != nil {
				return nil, err
			}
			var err error
			before, err = readState(ctx, session, job.Schema, s.Shared)
			if err != nil {
				return nil, err
			}
		}
		after, err := s.tryOut(ctx, session, job)
		if sqlstate.Is(err, sqlstate.UnsafeNewEnumValueUsage) && i > 0 {
			r.warn(f, NotRehearsed,
				"it uses an enum value that an earlier pending file must first commit, so the rehearsal ends here")
			break
		}
		if err != nil {
			err = r.end(f, Fails, "", err)
			if errors.Is(err, errEnded) {
				break
			}
			return nil, err
		}
		r.hazards(f, before, after)
		before = after
	}
	return r.findings, nil
}

// tryOut runs a job in the session's transaction, which it begins if need be and
// never commits, and returns the schema as the job leaves it.
func (s Setup) tryOut(ctx context.Context, session *engine.Session, job engine.Job) (schemaState, error) {
	if session.PgConn().TxStatus() == 'I' {
		if _, err := session.Send(ctx, sqltext.Stmt("BEGIN")); err != nil {
			return schemaState{}, err
		}
	}
	job.Rehearse = true
	if _, err := session.Apply(ctx, job); err != nil {
		return schemaState{}, err
	}
	return readState(ctx, session, job.Schema, s.Shared)
}
