// Package errs holds the errors that the library's packages share, and says which are worth a retry.
// The root package documents those that it exports.
package errs

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
)

// The errors that callers of the library see.
var (
	ErrInvalidTenant   = errors.New("invalid tenant ID")
	ErrNotFound        = errors.New("no such tenant")
	ErrSuspended       = errors.New("suspended")
	ErrMigrating       = errors.New("still migrating")
	ErrMigrationFailed = errors.New("migration failed")
	ErrUnavailable     = errors.New("unavailable")
	ErrHalted          = errors.New("the rollout is halted")
	ErrPaused          = errors.New("migration is paused")
	ErrMaintenance     = errors.New("maintenance in progress")
	ErrExists          = errors.New("it exists already")
	ErrRefused         = errors.New("refused")
	ErrClosed          = cluster.ErrClosed

	ErrNoMigrations = errors.New("no migrations: set Config.Migrations, " +
		`for example to os.DirFS("migrations") or an embed.FS (for the command, --dir)`)
)

// The ways in which an attempt to migrate ends without having started.
var (
	ErrBusy        = errors.New("another session holds the lock")
	ErrStale       = errors.New("the tenant's row or the fleet's controls changed meanwhile")
	ErrGaveWay     = errors.New("a background file has given way to another")
	ErrPassedBy    = errors.New("the tenant cannot be migrated in a group")
	ErrNothingToDo = errors.New("nothing to migrate")
)

// RetryAfter is an error that may pass, and how long to wait before trying again.
type RetryAfter struct {
	Wait  time.Duration
	Cause error
}

func (r RetryAfter) Error() string { return r.Cause.Error() }
func (r RetryAfter) Unwrap() error { return r.Cause }

// Retryable reports an error after which the same attempt is worth making again.
func Retryable(err error) bool {
	_, hasWait := errors.AsType[RetryAfter](err)
	return hasWait || IsAny(err, ErrBusy, ErrStale) || engine.Transient(err)
}

// WorthWaiting is Retryable for a caller that is kept waiting meanwhile. A server that is down is not.
func WorthWaiting(err error) bool { return Retryable(err) && !errors.Is(err, cluster.ErrDown) }

// FailedForGood reports a migration's failure that no retry will mend.
func FailedForGood(err error) bool { return errors.Is(err, ErrMigrationFailed) && !Retryable(err) }

// IsAny is errors.Is for several targets.
func IsAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// Ignore returns nil if err is one of the targets, and else err.
func Ignore(err error, targets ...error) error {
	if IsAny(err, targets...) {
		return nil
	}
	return err
}

// Refusef returns an ErrRefused with its reason.
func Refusef(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrRefused, fmt.Errorf(format, args...))
}

// Tenant puts the name of a tenant, or of one of the library's own schemas, before an error that is not nil.
func Tenant(id string, err error) error {
	if err == nil {
		return nil
	}
	if name, internal := strings.CutPrefix(id, " "); internal {
		return fmt.Errorf("%s: %w", name, err)
	}
	return fmt.Errorf("tenant %q: %w", id, err)
}

// Unavailable returns a tenant's ErrUnavailable.
func Unavailable(id string, cause error) error {
	return Tenant(id, fmt.Errorf("%w: %w", ErrUnavailable, cause))
}

// MaxMessage is the most of an error's text that the registry stores.
const MaxMessage = 2000

// Clip shortens text, and removes what PostgreSQL cannot store.
func Clip(text string, n int) string {
	if len(text) > n {
		text = text[:n] + "..."
	}
	return strings.ReplaceAll(strings.ToValidUTF8(text, ""), "\x00", "")
}
