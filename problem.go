package tenantmig

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/tenantmig/tenantmig/internal/errs"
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
// from [DB], since a tenant can be suspended or moved while its handler runs,
// and on those from [Tenants.Create].
func ProblemOf(err error) (Problem, bool) {
	p := Problem{Err: err}
	answer := func(status int, code, detail string) {
		p.Title, p.Status, p.Code, p.Detail = http.StatusText(status), status, code, detail
	}
	switch {
	case errs.IsAny(err, ErrInvalidTenant, ErrNoTenant):
		answer(http.StatusBadRequest, "tenant_invalid", "The request does not name one valid tenant.")
	case errors.Is(err, ErrSuspended):
		answer(http.StatusForbidden, "tenant_suspended", "This tenant is suspended.")
	case errors.Is(err, ErrNotFound):
		answer(http.StatusNotFound, "tenant_not_found", "There is no such tenant.")
	case errors.Is(err, errRateLimited):
		answer(http.StatusTooManyRequests, "tenant_rate_limited", "This tenant is over its request rate.")
		asked, _ := errors.AsType[errs.RetryAfter](err)
		p.RetryAfter = max(asked.Wait, time.Second)
	case errors.Is(err, ErrMigrating):
		answer(http.StatusServiceUnavailable, "tenant_migrating", "This tenant is being upgraded.")
		p.RetryAfter = 2 * time.Second
	case errors.Is(err, ErrMigrationFailed) && !errors.Is(err, ErrUnavailable):
		answer(http.StatusServiceUnavailable, "tenant_migration_failed", "This tenant could not be upgraded.")
		p.RetryAfter = 30 * time.Second
	default:
		answer(http.StatusServiceUnavailable, codeUnavailable, "This tenant is unavailable for the moment.")
		p.RetryAfter = 2 * time.Second
		return p, errs.IsAny(err, ErrUnavailable, ErrPaused, ErrMaintenance)
	}
	return p, true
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

// GRPCCode returns the problem's code in gRPC and Connect, which number them alike.
func (p Problem) GRPCCode() uint32 {
	const invalidArgument, notFound, permissionDenied, resourceExhausted, unavailable = 3, 5, 7, 8, 14
	switch p.Status {
	case http.StatusBadRequest:
		return invalidArgument
	case http.StatusNotFound:
		return notFound
	case http.StatusForbidden:
		return permissionDenied
	case http.StatusTooManyRequests:
		return resourceExhausted
	}
	return unavailable
}
