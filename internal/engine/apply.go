package engine

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Job is one file to run in one schema.
type Job struct {
	File *source.File
	Down bool
	// Schema leads the search path, and Shared follows it.
	Schema   string
	Shared   []string
	TenantID string
	History  History
	// Timeout applies unless the file has its own.
	Timeout time.Duration

	// Guard runs in the transaction that writes the history row, and can abort it.
	Guard []sqltext.Statement
	// Last releases the session's locks once the file has committed.
	Last bool
	// Blocked, if set, is told which backends the file is waiting for.
	Blocked func(context.Context, []int32)
	// Observe, if set, runs in each transaction after the file's commands.
	Observe func(context.Context) error
	// Confined refuses steps that Observe could not take back.
	Confined bool
	// Rehearse runs a transactional file within the caller's transaction.
	Rehearse bool
}

// Script returns the direction of the file that the job runs.
func (j *Job) Script() source.Script {
	if j.Down {
		return j.File.Down
	}
	return j.File.Up
}

// run is a job under way.
type run struct {
	*Session
	*Job
	path  string
	limit time.Duration
	// guarded is the reply to the last statement of Guard.
	guarded Reply
	// edges counts the starts and ends of its transactions, and so is odd during one.
	edges atomic.Int64
}

// Apply runs a job, and returns the reply to the last statement of its Guard.
// An error is a *Failure. Either way the session is left with no state of the file's.
func (s *Session) Apply(ctx context.Context, job Job) (Reply, error) {
	r := &run{Session: s, Job: &job, limit: cmp.Or(job.File.Timeout, job.Timeout)}
	r.path = sqltext.Path(append([]string{job.Schema}, job.Shared...)...)
	s.Visit(job.Schema)

	limited, dog := r.watch(ctx)
	err := r.all(limited)
	dog.stop()
	if err == nil {
		return r.guarded, nil
	}
	failure := r.judge(limited, err, dog)
	if !job.Rehearse {
		s.Tidy(ctx)
	}
	return nil, failure
}

func (r *run) all(ctx context.Context) error {
	script := r.Script()
	if err := r.installExtensions(ctx, script.Extensions); err != nil {
		return err
	}
	p, err := r.resumePoint()
	if err != nil {
		return err
	}
	if script.NoTransaction {
		return r.stepwise(ctx, script.Steps, p)
	}
	return r.atomic(ctx, script.Steps[0], r.settings("SET LOCAL "), nil)
}

// settings returns what a file runs under, beyond the session's defaults.
func (r *run) settings(set string) []sqltext.Statement {
	statements := plain(set+"search_path = "+r.path, set+source.TenantSetting+" = "+sqltext.Literal(r.TenantID))
	if r.File.LockTimeout > 0 {
		statements = append(statements, sqltext.Stmt(set+"lock_timeout = "+cluster.Millis(r.File.LockTimeout)))
	}
	if r.File.Timeout > 0 {
		statements = append(statements, sqltext.Stmt(set+"statement_timeout = "+cluster.Millis(r.File.Timeout)))
	}
	if r.Script().Steps[0].IsGo() {
		// Go code may think for a long time between statements. If its process
		// freezes, another instance ends the session.
		statements = append(statements, plain(set+"idle_in_transaction_session_timeout = "+cluster.Millis(r.limit+tidyTimeout),
			set+"idle_session_timeout = "+cluster.Millis(r.limit+tidyTimeout))...)
	}
	return statements
}

// batch is statements for one round trip, with the command that each serves.
type batch struct {
	statements []sqltext.Statement
	commands   []*source.Command
	bytes      int
}

// maxBatchBytes bounds what the server parses at once, which it holds in memory many times over.
const maxBatchBytes = 256 << 10

func (b *batch) add(command *source.Command, statements ...sqltext.Statement) {
	for _, statement := range statements {
		b.statements, b.commands, b.bytes = append(b.statements, statement), append(b.commands, command), b.bytes+len(statement.SQL)
	}
}

// flush sends a batch, and blames any error on the command that caused it.
func (r *run) flush(ctx context.Context, b *batch) ([]Reply, error) {
	replies, err := r.send(ctx, b.statements, false)
	if i := len(replies); err != nil && i < len(b.statements) {
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && i == 0 {
			// The whole batch is parsed before any of it runs.
			for left := int(pgErr.Position); i < len(b.statements)-1; i++ {
				if left -= utf8.RuneCountInString(b.statements[i].SQL) + len(sqltext.Separator); left <= 0 {
					break
				}
			}
		}
		if strings.HasPrefix(b.statements[i].SQL, pathCheck) && SQLState(err) == "22012" {
			err = errRedirected
		}
		if strings.HasPrefix(b.statements[i].SQL, extensionCheck) && SQLState(err) == "22012" {
			err = errStrayExtension
		}
		err = &commandError{command: b.commands[i], err: err}
	}
	*b = batch{}
	return replies, err
}

// pathCheck divides by zero if the search path, less its quotes, is not the one
// given. That aborts the transaction on the server, before the COMMIT behind it.
const pathCheck = "SELECT 1 / (pg_catalog.replace(pg_catalog.current_setting('search_path'), '\"', '') = "

var errRedirected = errors.New("it changed the search path, so its work would miss the tenant's schema; remove that, and list any shared schema in Config.SharedSchemas")

// atomic runs a step in a transaction. With a mark, the transaction records
// that progress; without, it records the whole file and the session is reset.
func (r *run) atomic(ctx context.Context, step source.Step, settings []sqltext.Statement, mark *progress) error {
	r.edges.Add(1)
	defer r.edges.Add(1)
	b := &batch{}
	if !r.Rehearse {
		b.add(nil, sqltext.Stmt("BEGIN"))
	}
	b.add(nil, settings...)
	var last *source.Command
	// A NO TRANSACTION file's earlier steps may have changed the session.
	inert := step.RunTx == nil && !r.Script().NoTransaction
	for i := range step.Commands {
		if b.bytes > maxBatchBytes {
			if _, err := r.flush(ctx, b); err != nil {
				return err
			}
		}
		last = &step.Commands[i]
		inert = inert && last.Inert
		b.add(last, sqltext.Stmt(r.commandSQL(last)))
		if last.TouchesPath && i < len(step.Commands)-1 {
			b.add(last, r.checkPath()...)
		}
	}
	if step.RunTx != nil || r.Observe != nil {
		if _, err := r.flush(ctx, b); err != nil {
			return err
		}
		if err := r.callGo(ctx, source.Step{RunTx: step.RunTx}); err != nil {
			return err
		}
		if r.Observe != nil {
			if err := r.Observe(ctx); err != nil {
				return err
			}
		}
	}
	b.add(nil, r.checkExtensions(step)...)
	if !inert {
		b.add(last, r.checkPath()...)
		b.add(nil, plain("SET LOCAL SESSION AUTHORIZATION DEFAULT", "SET LOCAL ROLE "+r.role)...)
	}
	switch {
	case r.Rehearse:
		b.add(nil, sqltext.Stmt("SET CONSTRAINTS ALL IMMEDIATE"))
	case mark != nil:
		b.add(nil, mark.statement(r.Schema, r.File.Track), sqltext.Stmt("COMMIT"))
	default:
		return r.commit(ctx, b)
	}
	_, err := r.flush(ctx, b)
	return err
}

// commit finishes an open transaction with the file's record, and resets the session.
func (r *run) commit(ctx context.Context, b *batch) error {
	if _, marked := r.History.progress[r.File.Track]; marked || r.Script().NoTransaction {
		b.add(nil, sqltext.Stmt("COMMENT ON TABLE "+historyTable(r.Schema, r.File.Track)+" IS NULL"))
	}
	b.add(nil, r.record())
	b.add(nil, r.Guard...)
	committed := len(b.statements)
	b.add(nil, sqltext.Stmt("COMMIT"))
	b.add(nil, reset...)
	if r.Last {
		b.add(nil, unlock)
	}
	replies, err := r.flush(ctx, b)
	if len(replies) <= committed {
		return err
	}
	r.guarded = replies[committed-1]
	r.afterReset(ctx, err)
	r.clean = r.Last
	return nil
}

func (r *run) checkPath() []sqltext.Statement {
	if r.File.Track == source.Global {
		return nil
	}
	return []sqltext.Statement{sqltext.Stmt(pathCheck + sqltext.Literal(strings.ReplaceAll(r.path, `"`, "")) + ")::int")}
}

func (r *run) commandSQL(c *source.Command) string {
	if r.File.Covers != nil {
		// Only schemas that the library named start from a snapshot, and those names need no quoting.
		return strings.ReplaceAll(c.SQL, source.SchemaPlaceholder, r.Schema)
	}
	return c.SQL
}
