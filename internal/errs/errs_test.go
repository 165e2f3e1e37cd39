package errs

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

func TestRetryOrFail(t *testing.T) {
	fromServer := func(code sqlstate.Code) error { return &pgconn.PgError{Code: string(code)} }
	type verdict struct{ retry, wait, failedForGood bool }
	waitAndRetry := verdict{retry: true, wait: true}
	for name, c := range map[string]struct {
		err  error
		want verdict
	}{
		"success":            {nil, verdict{}},
		"lock held":          {ErrBusy, waitAndRetry},
		"row changed":        {Tenant("acme", ErrStale), waitAndRetry},
		"lock timeout":       {fromServer(sqlstate.LockNotAvailable), waitAndRetry},
		"connection lost":    {io.ErrUnexpectedEOF, waitAndRetry},
		"resting":            {RetryAfter{Cause: ErrMigrationFailed}, waitAndRetry},
		"server down":        {fmt.Errorf("eu: %w", cluster.ErrDown), verdict{retry: true}},
		"failed":             {Tenant("acme", ErrMigrationFailed), verdict{failedForGood: true}},
		"duplicate key":      {fromServer(sqlstate.UniqueViolation), verdict{}},
		"paused":             {ErrPaused, verdict{}},
		"an error of no one": {errors.New("boom"), verdict{}},
	} {
		if got := (verdict{Retryable(c.err), WorthWaiting(c.err), FailedForGood(c.err)}); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
