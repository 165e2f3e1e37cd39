package tenantmig

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// The reasons for which a tenant is not served. Test for them with errors.Is.
var (
	// ErrNoTenant reports a context that carries no tenant.
	ErrNoTenant = errors.New("the context has no tenant; use Middleware, or Ensure and NewContext")
	// ErrInvalidTenant reports a malformed or conflicting tenant ID.
	ErrInvalidTenant = errors.New("invalid tenant ID")
	// ErrNotFound reports an ID that is not in the registry.
	ErrNotFound = registry.ErrNotFound
	// ErrSuspended reports a suspended tenant.
	ErrSuspended = errors.New("suspended")
	// ErrMigrating reports a tenant that was still migrating when the wait ended.
	ErrMigrating = errors.New("still migrating")
	// ErrMigrationFailed reports a permanent failure. The error is, or wraps, a [*MigrationError].
	ErrMigrationFailed = errors.New("migration failed")
	// ErrUnavailable reports a tenant that is moving, is paused below
	// MinVersion, or whose database cannot be reached.
	ErrUnavailable = errors.New("unavailable")
)

// The reasons for which an operation is refused. Test for them with errors.Is.
var (
	// ErrHalted reports a rollout that the circuit breaker has stopped.
	ErrHalted = errors.New("the rollout is halted")
	// ErrPaused reports that an operator, or a rollback, has paused migration.
	ErrPaused = errors.New("migration is paused")
	// ErrMaintenance reports that a move, a deletion or a rollout is in the way.
	ErrMaintenance = errors.New("maintenance in progress")
	// ErrUnknownServer reports a name that is not in Config.Servers.
	ErrUnknownServer = cluster.ErrUnknownServer
	// ErrRefused reports a request that cannot be met as things stand. Nothing was changed.
	ErrRefused = errors.New("refused")
	// ErrClosed reports use of a Migrator after Close.
	ErrClosed = cluster.ErrClosed
)

var (
	errRateLimited  = errors.New("over its request rate")
	errNoMigrations = errors.New("no migrations: set Config.Migrations, for example to os.DirFS(\"migrations\") or an embed.FS (for the command, --dir)")
)

// MigrationError is why a migration did not apply.
type MigrationError struct {
	// File and Line locate the Statement, which is the Number-th of its section.
	// They are zero if no file, or no one statement, was at fault.
	File      string `json:"file,omitempty"`
	Line      int    `json:"line,omitempty"`
	Number    int    `json:"number,omitempty"`
	Statement string `json:"statement,omitempty"`
	SQLState  string `json:"sqlstate,omitempty"`
	Message   string `json:"message"`
}

// Error gives the file and line, the cause, and the statement.
func (e *MigrationError) Error() string {
	text := e.Message
	switch {
	case e.Line > 0:
		text = fmt.Sprintf("%s:%d: %s", e.File, e.Line, text)
	case e.File != "":
		text = e.File + ": " + text
	}
	if e.Statement != "" {
		text += fmt.Sprintf(" (statement %d: %s)", e.Number, e.Statement)
	}
	return text
}

// Is makes the error match [ErrMigrationFailed].
func (e *MigrationError) Is(target error) bool { return target == ErrMigrationFailed }

// describe turns an error into the form that the registry stores.
func describe(err error) *registry.Failure {
	f := &registry.Failure{SQLState: string(sqlstate.Of(err))}
	if failure, ok := errors.AsType[*engine.Failure](err); ok {
		f.File, err = failure.File.Name, failure.Err
		if c := failure.Command; c != nil {
			f.Line, f.Number = c.Line, c.Number
			// With ENVSUB the text may hold a secret.
			if !failure.File.ReadsEnv {
				f.Statement = clip(strings.Join(strings.Fields(clip(c.SQL, 1000)), " "), 200)
			}
		}
		if len(failure.Blockers) > 0 {
			err = fmt.Errorf("%w; blocked by pid %s", err, strings.Trim(fmt.Sprint(failure.Blockers), "[]"))
		}
	}
	f.Message = clip(err.Error(), 2000)
	return f
}

// clip shortens text, and removes what PostgreSQL cannot store.
func clip(text string, n int) string {
	if len(text) > n {
		text = text[:n] + "..."
	}
	return strings.ReplaceAll(strings.ToValidUTF8(text, ""), "\x00", "")
}

func tenantError(id string, err error) error {
	if name, internal := strings.CutPrefix(id, " "); internal {
		return fmt.Errorf("%s: %w", name, err)
	}
	return fmt.Errorf("tenant %q: %w", id, err)
}

func unavailable(id string, cause error) error {
	return tenantError(id, fmt.Errorf("%w: %w", ErrUnavailable, cause))
}

func failed(row *registry.Row) error {
	failure := &MigrationError{Message: "marked Failed in the registry"}
	if row.Failure != nil {
		failure = (*MigrationError)(row.Failure)
	}
	return fmt.Errorf("%w; mend the cause and run `tenantmig retry`, or deploy a corrected file", failure)
}

func refusef(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrRefused, fmt.Errorf(format, args...))
}
