package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Failure is why a file did not apply.
type Failure struct {
	File *source.File
	// Command is the one that failed, if the failure was a command's.
	Command *source.Command
	// Transient is set if the same file may well succeed later, unchanged.
	Transient bool
	// Blockers are the backends that the file was seen waiting for.
	Blockers []int32
	Err      error
}

func (f *Failure) Error() string {
	if f.Command == nil {
		return fmt.Sprintf("%s: %v", f.File.Name, f.Err)
	}
	return fmt.Sprintf("%s:%d: %v", f.File.Name, f.Command.Line, f.Err)
}

func (f *Failure) Unwrap() error { return f.Err }

// commandError ties an error to a command, which may be nil.
type commandError struct {
	command *source.Command
	err     error
}

func (e *commandError) Error() string { return e.err.Error() }
func (e *commandError) Unwrap() error { return e.err }

// judge decides whether an error is the file's fault. limited is the context
// that the file ran under, after its watchdog stopped.
func (r *run) judge(limited context.Context, err error, dog *watchdog) *Failure {
	f := &Failure{File: r.File, Err: err, Blockers: dog.blockers}
	if blamed, ok := errors.AsType[*commandError](err); ok {
		f.Command = blamed.command
	}
	if d, ok := errors.AsType[*doubt](err); ok && d.step != nil && len(d.step.Commands) > 0 {
		f.Command = &d.step.Commands[0]
	}
	_, fromServer := errors.AsType[*pgconn.PgError](err)
	cause := context.Cause(limited)
	isGo := r.Script().Steps[0].IsGo()
	switch {
	case errors.Is(cause, errTimedOut) && (SQLState(err) == "57014" || isGo), SQLState(err) == "57014" && strings.Contains(err.Error(), "statement timeout"):
		// Time spent waiting for another's transaction says nothing about the file.
		f.Transient = dog.blockedNow
		f.Err = fmt.Errorf("it ran past its timeout of %s and was cancelled; raise it with `-- +tenantmig timeout` or Config.MigrationTimeout: %w", r.limit, err)
	case r.IsClosed():
		f.Transient = true
	case errors.Is(cause, errQueued):
		f.Transient, f.Err = true, fmt.Errorf("%w: %w", errQueued, err)
	case SQLState(err) == "55006", SQLState(err) == "53400":
		// The file's own pending triggers, or a configured limit: the same will happen again.
	case (SQLState(err) == "42883" || SQLState(err) == "42704") && strings.Contains(err.Error(), "public."):
		f.Err = fmt.Errorf("%w; extensions are installed in schema %q, so remove the `public.` before their names", err, r.Shared[0])
	case isGo && !fromServer:
		// A Go migration's own network errors are not the database's.
		f.Transient = errors.Is(err, context.Canceled)
	default:
		f.Transient = Transient(err)
	}
	return f
}

// Transient reports whether an error lies with the moment rather than with the work.
func Transient(err error) bool {
	if failure, ok := errors.AsType[*Failure](err); ok {
		return failure.Transient
	}
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return true
	}
	if state := SQLState(err); state != "" {
		switch state[:2] {
		case "08":
			return state != "08P01" // a protocol violation, such as a $1 in a file
		case "40", "53", "57", "58":
			return true
		}
		return state == "55P03" || state == "55006" || state == "25P03" || state == "25P04" || state == "25006" ||
			state == "XX000" && strings.Contains(err.Error(), "concurrently")
	}
	_, network := errors.AsType[net.Error](err)
	return network || pgconn.SafeToRetry(err) || pgconn.Timeout(err) || errors.Is(err, pgconn.ErrConnClosed) || errors.Is(err, cluster.ErrDown) ||
		errors.Is(err, context.Canceled) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// SQLState returns the code of the server's error within err, or "".
func SQLState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && len(pgErr.Code) == 5 {
		return pgErr.Code
	}
	return ""
}
