package tenantmig

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"time"
)

const codeUnavailable = "tenant_unavailable"

// Problem is an error response in the form of RFC 9457. Only Err may hold SQL or host names.
type Problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	// Code is the stable name of the problem, such as "tenant_migrating".
	Code   string `json:"code"`
	Detail string `json:"detail"`
	// RetryAfter is 0 if trying again will not help.
	RetryAfter time.Duration `json:"-"`
	// Err is the cause, for the server's own log.
	Err error `json:"-"`
}

// ProblemOf returns the response that the middleware gives for an error, and
// whether the error is about the tenant's standing at all. Use it on errors
// from [DB], since a tenant can be suspended or moved while its handler runs.
func ProblemOf(err error) (Problem, bool) {
	problem := func(status int, code, detail string, wait time.Duration) Problem {
		return Problem{Title: http.StatusText(status), Status: status, Code: code, Detail: detail, RetryAfter: wait, Err: err}
	}
	switch {
	case errors.Is(err, ErrInvalidTenant), errors.Is(err, ErrNoTenant):
		return problem(http.StatusBadRequest, "tenant_invalid", "The request does not name one valid tenant.", 0), true
	case errors.Is(err, ErrSuspended):
		return problem(http.StatusForbidden, "tenant_suspended", "This tenant is suspended.", 0), true
	case errors.Is(err, ErrNotFound):
		return problem(http.StatusNotFound, "tenant_not_found", "There is no such tenant.", 0), true
	case errors.Is(err, errRateLimited):
		return problem(http.StatusTooManyRequests, "tenant_rate_limited", "This tenant is over its request rate.", retryAfter(err, time.Second)), true
	case errors.Is(err, ErrMigrating):
		return problem(http.StatusServiceUnavailable, "tenant_migrating", "This tenant is being upgraded.", 2*time.Second), true
	case errors.Is(err, ErrMigrationFailed) && !errors.Is(err, ErrUnavailable):
		return problem(http.StatusServiceUnavailable, "tenant_migration_failed", "This tenant could not be upgraded.", 30*time.Second), true
	}
	return problem(http.StatusServiceUnavailable, codeUnavailable, "This tenant is unavailable for the moment.", 2*time.Second), errors.Is(err, ErrUnavailable)
}

// Write sends the problem as application/problem+json.
func (p Problem) Write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if p.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.FormatInt(int64((p.RetryAfter+time.Second-1)/time.Second), 10))
	}
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(struct {
		Type string `json:"type"`
		Problem
	}{"about:blank", p})
}
