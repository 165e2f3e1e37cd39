package registry

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// LostClaim reports the error of a statement whose claim someone else has taken over.
func LostClaim(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Code == "TM001"
}

func number(n int64) string { return strconv.FormatInt(n, 10) }

// Claim returns a transaction that claims row if the SQL condition holds. Its
// statement at ClaimReply yields -1 if not, 0 if the row or the controls have
// changed since they were read, and else the claim's version. A controls of 0 matches any.
//
// The claim is not flushed to disk: a crash that loses it ends its session too.
func (r *Registry) Claim(row *Row, condition string, controls int64, by string, pid uint32) []sqltext.Statement {
	return []sqltext.Statement{
		sqltext.Stmt("BEGIN"), sqltext.Stmt("SET LOCAL synchronous_commit = off"),
		sqltext.Stmt("CALL "+r.quoted+".tenant_claim(NULL, "+condition+", $1, $2, $3, $4, $5, $6, $7, $8)",
			row.ID, number(row.Serial), number(row.Version), row.Status, strconv.FormatBool(row.Paused), number(controls), by, number(int64(pid))),
		sqltext.Stmt("COMMIT"),
	}
}

// ClaimReply is the index of the statement of Claim's that answers.
const ClaimReply = 2

// Advance returns statements that move a claimed row to a stored set and check
// the checksums of the files that got it there. They fail if the claim is lost.
// The last yields the version of the controls, or 0 if the run should stop. done
// releases the claim, and tidy says that no file is left half applied.
func (r *Registry) Advance(row *Row, to source.Set, applied []*source.File, done, tidy bool) []sqltext.Statement {
	var track string
	var versions, names, checksums []string
	for _, f := range applied {
		track = f.Track
		versions, names, checksums = append(versions, number(f.Version)), append(names, f.Name), append(checksums, f.Checksum)
	}
	var statements []sqltext.Statement
	// Without files, the set changed by a rollback or a repair: others may think the tenant ready.
	if len(applied) == 0 && to.ID() != row.Set.ID() {
		statements = append(statements, sqltext.Stmt("SELECT pg_catalog.pg_notify($1, $2)", r.channel, newsOf(row.ID)))
	}
	return append(statements, sqltext.Stmt("CALL "+r.quoted+".tenant_advance(NULL, $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
		row.ID, number(row.Serial), number(row.Version), row.Status, number(to.ID()), number(to.Version()),
		track, sqltext.Array(versions), sqltext.Array(names), sqltext.Array(checksums), strconv.FormatBool(done), strconv.FormatBool(tidy)))
}

// Run runs statements from Claim or Advance on the registry's own connections,
// for a tenant in another database. It returns the last value that they yield.
func (r *Registry) Run(ctx context.Context, statements ...sqltext.Statement) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, err := r.pool.Acquire(ctx)
	if err != nil {
		return "", err
	}
	defer conn.Release()
	results, err := conn.Conn().PgConn().Exec(ctx, sqltext.Script(statements)).ReadAll()
	var answer string
	for _, result := range results {
		if len(result.Rows) > 0 {
			answer = string(result.Rows[0][0])
		}
	}
	return answer, err
}

// Blocked records whom a claimed row's migration is waiting for.
func (r *Registry) Blocked(ctx context.Context, row *Row, pids []int32) error {
	_, err := r.exec(ctx, r.pool, `UPDATE @.tenant SET blocked_by = $3
		WHERE id = (SELECT id FROM @.tenant WHERE id = $1 AND version = $2 FOR UPDATE SKIP LOCKED)`, row.ID, row.Version, pids)
	return err
}

// The outcomes of an attempt, as the history of attempts shows them.
const (
	Stopped  = "stopped"
	Retrying = "retrying"
)

// Ending is how a claim ends short of its goal.
type Ending struct {
	// Outcome is Stopped, Retrying or Failed.
	Outcome string
	Failure *Failure
	// Key identifies the text of the file that failed for good.
	Key      string
	RetryIn  time.Duration
	Blockers []int32
}

// Release ends a claim. It does nothing if the claim is lost.
func (r *Registry) Release(ctx context.Context, row *Row, e Ending) error {
	_, err := r.release(ctx, r.pool, row, e)
	return err
}

func (r *Registry) release(ctx context.Context, q querier, row *Row, e Ending) (bool, error) {
	n, err := r.exec(ctx, q, `WITH released AS (
			UPDATE @.tenant SET version = version + 1, picked_until = NULL,
				state = CASE WHEN $4 = 'Failed' THEN 'Failed' WHEN schema_version = 0 THEN 'Pending' END,
				failure = $5, last_error = $5::jsonb->>'message', blocked_by = $8,
				failed_at = CASE WHEN $4 = 'Failed' THEN now() END,
				failed_keys = CASE WHEN $4 = 'Failed' THEN array_remove(failed_keys, $6) || $6::text ELSE failed_keys END,
				retries = CASE WHEN $4 = 'retrying' THEN retries + 1 ELSE 0 END, retry_at = now() + $7
			WHERE id = $1 AND serial = $2 AND version = $3 RETURNING *)
		INSERT INTO @.tenant_attempt SELECT serial, claims % 10, claimed_by, claimed_at, now(), schema_version, lower($4), last_error FROM released
		ON CONFLICT (serial, slot) DO UPDATE SET instance = excluded.instance, started_at = excluded.started_at,
			finished_at = excluded.finished_at, reached = excluded.reached, outcome = excluded.outcome, error = excluded.error
		RETURNING 1`, row.ID, row.Serial, row.Version, e.Outcome, e.Failure, e.Key, e.RetryIn, e.Blockers)
	return n > 0, err
}

// Tally is what the breaker judges by: the tenants of the present rollout.
type Tally struct {
	Failed, Tried int
	// Worst is the key of the file that failed most.
	Worst string
	Policy
}

// Fail ends a claim with a permanent failure. Unless the plan's rollout is
// halted already, it then halts it if judge gives a key and a reason, and
// returns that reason. Failures take turns here, so none slips past the count.
func (r *Registry) Fail(ctx context.Context, row *Row, e Ending, plan *source.Plan, judge func(Tally) (key, reason string)) (halt string, err error) {
	err = r.inTx(ctx, func(tx pgx.Tx) error {
		halted, err := one(ctx, r, tx, pgx.RowTo[bool], "SELECT halts ?| $1 FROM @.tenant_control FOR UPDATE", plan.Keys())
		if err != nil {
			return err
		}
		if released, err := r.release(ctx, tx, row, e); err != nil || !released || halted {
			return err
		}
		// A key is a track, a version and a text. Those that passed that file count as tried.
		tally, err := one(ctx, r, tx, pgx.RowToStructByPos[Tally], `SELECT f.n, f.n + passed.n, f.worst, c.min_failures, c.failure_rate, c.soak FROM @.tenant_control c,
			LATERAL (SELECT greatest(c.resumed_at, (SELECT started_at FROM @.tenant_rollout WHERE plan_id = $2)) AS since) s,
			LATERAL (SELECT count(*) AS n, coalesce(mode() WITHIN GROUP (ORDER BY failed_keys[cardinality(failed_keys)]), '') AS worst FROM @.tenant
				WHERE state = 'Failed' AND failed_at > since AND failed_keys[cardinality(failed_keys)] = ANY ($1) AND status IN ('active', 'suspended', 'system')) f,
			LATERAL (SELECT count(*) AS n FROM @.tenant WHERE migrated_at > since AND state IS DISTINCT FROM 'Failed' AND set_id = ANY (ARRAY(
				SELECT id FROM @.tenant_set WHERE versions->split_part(worst, '/', 1) @> nullif(split_part(worst, '/', 2), '')::jsonb))) passed`, plan.Keys(), plan.ID())
		if err != nil {
			return err
		}
		var key string
		if key, halt = judge(tally); halt == "" {
			return nil
		}
		return r.setControls(ctx, tx, "halts = halts || jsonb_build_object($2::text, $3::text)", key, halt)
	})
	return halt, err
}

// Retry makes failed tenants eligible again, and returns their IDs. A nil ids means all.
func (r *Registry) Retry(ctx context.Context, ids []string) ([]string, error) {
	retried, err := list(ctx, r, r.pool, pgx.RowTo[string], `UPDATE @.tenant
		SET state = CASE WHEN schema_version = 0 THEN 'Pending' END, version = version + 1, failed_keys = '{}',
			failure = NULL, last_error = NULL, failed_at = NULL, retry_at = NULL, picked_until = NULL
		WHERE state = 'Failed' AND ($1::text[] IS NULL OR id = ANY ($1)) RETURNING id`, ids)
	if err != nil || len(retried) == 0 {
		return nil, err
	}
	return retried, r.Announce(ctx, ControlsChanged)
}
