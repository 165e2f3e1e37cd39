package route

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// errStale says that a prepared statement may be out of date. None of the caller's SQL has run.
var errStale = errors.New("the prepared statement is out of date")

// send sends calls, as one transaction unless one is open. If it succeeds, their results are to be read,
// and then complete must be called.
func (l *lease) send(ctx context.Context, calls ...*call) error {
	if l.backend.wire.Busy() {
		return wire.ErrBusy
	}
	if !slices.ContainsFunc(calls, l.lacksStatement) {
		if err := l.sendPrepared(ctx, calls); !errors.Is(err, errStale) {
			return err
		}
	}
	if c := calls[0]; len(calls) == 1 && !c.needsTypes() && !l.wouldPrepare(c) {
		return l.sendUntyped(ctx, c)
	}
	return l.sendDescribed(ctx, calls)
}

func (l *lease) lacksStatement(c *call) bool {
	s := c.statement
	return s == nil || s.place == nil || !l.wouldPrepare(c) || s.guard.onlyIntegers && !c.allIntegers()
}

// wouldPrepare follows pgx, which does not prepare an Exec without arguments.
func (l *lease) wouldPrepare(c *call) bool {
	refused := c.unprepared || l.altered || !l.backend.prepares
	return c.kind == dml && !refused && (c.wantsRows || len(c.args) > 0)
}

// startRoundTrip also removes the statements that are no longer wanted.
func (l *lease) startRoundTrip(ctx context.Context) error {
	b := l.backend
	if rerun := b.baseline.RerunPooled; rerun != nil && !l.inTransaction() {
		if err := rerun(ctx); err != nil {
			return retryable{err}
		}
		l.pinned = true
	}
	if err := b.wire.Start(ctx); err != nil {
		return err
	}
	if l.conn.PgConn().TxStatus() != 'E' {
		for _, name := range b.unwanted {
			b.wire.Close(name)
		}
		b.unwanted = b.unwanted[:0]
	}
	return nil
}

const (
	savepoint        = "SAVEPOINT tenantmig_check"
	releaseSavepoint = "RELEASE tenantmig_check"
)

// sendPrepared takes one round trip. Each statement is bound and guarded before any is executed.
// In the caller's transaction a savepoint surrounds that, so a stale one can be prepared again unseen.
func (l *lease) sendPrepared(ctx context.Context, calls []*call) error {
	b := l.backend
	for _, c := range calls {
		if c.bind() != nil {
			return errStale
		}
	}
	if err := l.startRoundTrip(ctx); err != nil {
		return err
	}
	var openedAt, savedAt wire.Step
	inTransaction := l.inTransaction()
	if !inTransaction {
		l.newStretch()
		openedAt = l.queueOpening()
	}
	var bound *call
	for _, c := range calls {
		// No lock keeps a function or a type as it was.
		if c.statement.checkedIn == l.stretch && c.statement.guard.check == "" {
			continue
		}
		if inTransaction && savedAt == 0 {
			b.run(savepoint, wire.Binding{})
			savedAt = b.wire.Queued()
		}
		b.wire.Bind(c.statement.name, c.binding)
		c.statement.guard.queue(b)
		c.statement.checkedIn, bound = l.stretch, c
		b.recent.MoveToFront(c.statement.place)
	}
	if savedAt > 0 {
		b.wire.RunAside(b.ownName(releaseSavepoint), wire.Binding{})
	}
	checkedAt := b.wire.Queued()
	for i, c := range calls {
		if i > 0 || c != bound {
			b.wire.Bind(c.statement.name, c.binding)
		}
		b.wire.Execute()
		c.step = b.wire.Queued()
	}
	b.wire.Send(ctx)
	if !inTransaction {
		if err := l.awaitOpening(openedAt); err != nil {
			return refused(err)
		}
	}
	err := b.wire.SkipTo(checkedAt)
	if err == nil {
		return nil
	}
	return l.afterFailedCheck(ctx, calls, savedAt, err)
}

// afterFailedCheck returns errStale if preparing the calls again might help, and is possible.
func (l *lease) afterFailedCheck(ctx context.Context, calls []*call, savedAt wire.Step, err error) error {
	b := l.backend
	_ = b.finish()
	l.newStretch()
	code := sqlstate.Of(err)
	switch {
	case code == sqlstate.InvalidSQLStatementName:
		b.stopPreparing()
	case !mayBeStale(code) || l.conn.IsClosed():
		return err
	case code.Class() == sqlstate.DataException:
		// Most likely an argument is bad, and the other statements are good.
		for _, c := range calls {
			b.drop(c.statement)
		}
	default:
		b.forget(l.visitor)
	}
	if !l.inTransaction() {
		return errStale
	}
	if b.wire.Done() < savedAt {
		return err
	}
	if err := l.conn.PgConn().Exec(ctx, "ROLLBACK TO tenantmig_check;"+releaseSavepoint).Close(); err != nil {
		return err
	}
	return errStale
}

// mayBeStale is false for the errors that come of waiting or of the transaction's state, which would only recur.
func mayBeStale(code sqlstate.Code) bool {
	return !slices.Contains([]sqlstate.Class{
		"", sqlstate.InvalidTransactionState, sqlstate.TransactionRollback, sqlstate.InsufficientResources,
		sqlstate.NotInPrerequisiteState.Class(), sqlstate.OperatorIntervention,
	}, code.Class())
}

// sendUntyped takes one round trip, for a call whose arguments are text and whose rows are not read.
func (l *lease) sendUntyped(ctx context.Context, c *call) error {
	b := l.backend
	c.bindText()
	if err := l.startRoundTrip(ctx); err != nil {
		return err
	}
	var openedAt wire.Step
	if l.implicit = !l.inTransaction(); l.implicit {
		// A procedure that commits would end the tenant's settings. After BEGIN the server refuses that.
		openedAt = l.queueOpening("BEGIN")
	}
	b.wire.Parse("", c.sql)
	b.wire.Run("", c.binding)
	c.step = b.wire.Queued()
	l.queueClosing()
	b.wire.Send(ctx)
	if l.implicit {
		if err := l.awaitOpening(openedAt); err != nil {
			return refused(err)
		}
	}
	l.noteUnprepared(c)
	return nil
}

// noteUnprepared draws what follows from a statement whose work is not observed.
func (l *lease) noteUnprepared(c *call) {
	if c.kind != dml {
		l.newStretch() // it may have released locks, or changed the search path
	}
	if c.kind == opaque || c.kind == script {
		l.altered, l.backend.suspect = true, true
	}
	if c.kind != inert {
		l.chargeFor(c.sql)
	}
}

func (l *lease) queueClosing() {
	if l.implicit {
		l.backend.runAfter("COMMIT", wire.Binding{})
	}
}

// complete reads what is left of a round trip that send began.
func (l *lease) complete() error {
	if l.ended {
		return pgx.ErrTxClosed // the connection may be another tenant's by now
	}
	l.readSamples()
	return l.backend.finish()
}

// begin opens a transaction in a round trip of its own.
func (l *lease) begin(ctx context.Context, commands ...string) error {
	if err := l.startRoundTrip(ctx); err != nil {
		return retryable{err}
	}
	l.newStretch()
	openedAt := l.queueOpening(commands...)
	l.backend.wire.Send(ctx)
	if err := l.awaitOpening(openedAt); err != nil {
		return retryable{err}
	}
	if err := l.backend.finish(); err != nil {
		return retryable{err}
	}
	return nil
}

// refused marks an error of the opening's as safe to try again. Only the
// server's own answer proves that nothing behind the opening ran.
func refused(err error) error {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	serverRefused := ok && pgErr.SeverityUnlocalized == "ERROR"
	if serverRefused || pgconn.SafeToRetry(err) {
		return retryable{err}
	}
	return err
}
