package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

var errStale = errors.New("the tenant's row or the fleet's controls changed meanwhile")

// claim is the right to change one schema. It rests on the schema's advisory
// lock, and on the version of its registry row: every write names that version,
// so one from a claimant that was taken over fails.
type claim struct {
	m       *Migrator
	session *engine.Session
	// row is kept as the registry has it. Its Version is the claim's.
	row     *registry.Row
	history engine.History
	// historyErr is why the history could not be read with the claim.
	historyErr error
	// tenant is whom the schema is for. It is nil for a spare or for shared tables.
	tenant *Tenant
	since  time.Time
}

// claim tries the lock, claims the row as it was read, and reads the history,
// in one round trip if the tenant shares the registry's database. It returns
// errBusy or errStale if the tenant is not to be had. mayResume is set unless
// all that will run is transactional files.
func (m *Migrator) claim(ctx context.Context, session *engine.Session, row *registry.Row, controls int64, mayResume bool) (*claim, error) {
	ctx, cancel := context.WithTimeout(ctx, m.config.FreezeTimeout)
	defer cancel()
	c := &claim{m: m, session: session, row: row, since: time.Now()}
	lock, pid := schemaLock(row.Schema), session.PgConn().PID()
	var read []sqltext.Statement
	if !unbuilt(row) {
		read = engine.ReadHistory(row.Schema, row.Set.Tracks(), mayResume || !row.Tidy)
	}

	var answer string
	var replies []engine.Reply
	var err error
	if row.Place == cluster.Home {
		// The claim commits first, so that a missing schema cannot undo it.
		take := m.registry.Claim(row, lock.try(), controls, m.presence.name, pid)
		if replies, err = session.Send(ctx, append(take, read...)...); len(replies) < len(take) {
			return nil, err
		}
		answer, replies = replies[registry.ClaimReply].Value(), replies[len(take):]
	} else {
		if err := lock.take(ctx, session); err != nil {
			return nil, err
		}
		if answer, err = m.registry.Run(ctx, m.registry.Claim(row, "true", controls, m.presence.name, pid)...); err != nil {
			return nil, err
		}
		replies, err = session.Send(ctx, read...)
	}

	switch version, _ := strconv.ParseInt(answer, 10, 64); {
	case version < 0:
		return nil, errBusy
	case version == 0:
		return nil, errStale
	case row.State == registry.Migrating:
		// We hold the lock, so the claimant does not.
		m.emit(Event{Kind: EventTakeover, Tenant: row.ID, Detail: row.ClaimedBy})
		fallthrough
	default:
		row.Version, row.State, row.Tidy = version, registry.Migrating, false
	}
	if c.historyErr = err; err == nil && read != nil {
		c.history, c.historyErr = engine.ParseHistory(row.Set.Tracks(), replies)
	}
	if row.IsTenant() {
		c.tenant = new(tenantOf(row))
	}
	return c, nil
}

// reconcile makes sure that the schema exists, and mends the registry where the
// history says otherwise.
func (c *claim) reconcile(ctx context.Context) error {
	row, err := c.row, c.historyErr
	missing := sqlstate.Is(err, sqlstate.UndefinedTable, sqlstate.InvalidSchemaName)
	if unbuilt(row) || missing && row.Set.Empty() {
		if err = c.m.build(ctx, c.session, row); err == nil {
			c.history, err = c.session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
		}
	}
	if missing && err != nil && !engine.Transient(err) {
		return fmt.Errorf("schema %q or its history table is missing; restore it and run `tenantmig repair`, or delete the tenant: %w", row.Schema, err)
	}
	if err != nil || c.history.Set.ID() == row.Set.ID() && row.SchemaVersion == row.Set.Version() {
		return err
	}
	// A schema that was restored may also be in the middle of a file.
	if c.history, err = c.session.LoadHistory(ctx, row.Schema, row.Set.Tracks()); err != nil {
		return err
	}
	c.m.emit(Event{Kind: EventMended, Tenant: row.ID, Version: c.history.Set.Version()})
	if err := c.m.recordChecksums(ctx, c.history.Set); err != nil {
		return err
	}
	return c.record(ctx, c.history.Set, false)
}

// record moves the row to a set that the history already has.
func (c *claim) record(ctx context.Context, to source.Set, done bool) error {
	if err := c.m.registry.Store(ctx, to); err != nil {
		return err
	}
	if _, err := c.m.registry.Run(ctx, c.m.registry.Advance(c.row, to, nil, done, !c.history.HalfApplied())...); err != nil {
		return err
	}
	c.advanced(to, done)
	return nil
}

// apply runs one file and moves the row with it. With done, that also releases
// the claim. It returns the version of the controls, or 0 if the run should stop.
func (c *claim) apply(ctx context.Context, job engine.Job, done bool) (int64, error) {
	to := c.row.Set.After(job.File, job.Down)
	if err := c.m.registry.Store(ctx, to); err != nil {
		return 0, err
	}
	var applied []*source.File
	if !job.Down {
		applied = job.File.Records()
	}
	after := c.history.After(job.File, to)
	advance, together := c.m.registry.Advance(c.row, to, applied, done, !after.HalfApplied()), c.row.Place == cluster.Home
	if together {
		job.Guard, job.Last = advance, done
	} else {
		job.Guard = handOver(c.row)
	}
	reply, err := c.session.Apply(ctx, job)
	answer := reply.Value()
	if err == nil && !together {
		// If we die here, the next holder of the lock mends the registry from the history.
		ctx, cancel := engine.Detach(ctx)
		defer cancel()
		answer, err = c.m.registry.Run(ctx, advance...)
	}
	if err != nil {
		return 0, err
	}
	c.history = after
	c.advanced(to, done)
	return strconv.ParseInt(answer, 10, 64)
}

func (c *claim) advanced(to source.Set, done bool) {
	row := c.row
	row.Set, row.SchemaVersion, row.Failure, row.FailedKeys, row.Retries = to, to.Version(), nil, nil, 0
	if done {
		row.State, row.Fresh = registry.Available, false
		row.Version++
	}
}

// release ends the claim after work that returned err, and returns what the
// caller should make of that. key is that of the file to blame for a failure.
func (c *claim) release(ctx context.Context, err error, key string) error {
	m, row := c.m, c.row
	if err == nil && row.State == registry.Migrating {
		err = c.record(ctx, row.Set, true)
	}
	if err == nil {
		return nil
	}
	if registry.LostClaim(err) {
		return errStale
	}
	ctx, cancel := engine.Detach(ctx)
	defer cancel()
	// If a release fails, the row stays Migrating, and the next holder of the lock takes over.
	if stop, ok := errors.AsType[stopped](err); ok {
		return errors.Join(stop.reason, m.registry.Release(ctx, row, registry.Ending{Outcome: registry.Stopped}))
	}
	end := registry.Ending{Failure: describe(err), Key: key}
	if failure, ok := errors.AsType[*engine.Failure](err); ok {
		end.Blockers = failure.Blockers
	}
	event := Event{Tenant: row.ID, File: end.Failure.File, Duration: time.Since(c.since), Err: (*MigrationError)(end.Failure)}

	if engine.Transient(err) || errors.Is(err, ErrClosed) || m.life.running.Err() != nil {
		end.Outcome, event.Kind = registry.Retrying, EventRetry
		if m.life.open.Err() == nil {
			end.RetryIn = backoff(row.Retries, 500*time.Millisecond, 8*time.Second)
		}
		m.emit(event)
		_ = m.registry.Release(ctx, row, end)
		return later{end.RetryIn, err}
	}
	end.Outcome, event.Kind = registry.Failed, EventFailed
	halt, failErr := m.fail(ctx, row, end)
	if failErr != nil {
		return later{time.Second, errors.Join(err, failErr)}
	}
	m.emit(event)
	if halt != "" {
		m.emit(Event{Kind: EventHalted, File: end.Failure.File, Detail: halt})
	}
	row.State, row.Failure = registry.Failed, end.Failure
	return failed(row)
}

// stopped ends a claim short of its goal with nothing wrong with the tenant.
type stopped struct{ reason error }

func (s stopped) Error() string { return s.reason.Error() }

// later is an error that may pass, and how long to wait before trying again.
type later struct {
	wait  time.Duration
	cause error
}

func (l later) Error() string { return l.cause.Error() }
func (l later) Unwrap() error { return l.cause }
