package tenantmig

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"golang.org/x/time/rate"
)

// Middleware puts each request's tenant in its context, migrating the tenant
// first if it is behind. It waits up to RequestTimeout, and then answers 503
// while the migration carries on. A request with no tenant passes through.
//
// It does not authenticate. Whoever can set the tenant's header gets the tenant's data.
func (m *Migrator) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, err := m.config.Resolver(r)
		if err != nil {
			m.refuse(w, r, fmt.Errorf("%w: %w", ErrInvalidTenant, err))
			return
		}
		if id == "" {
			next.ServeHTTP(w, r)
			return
		}
		e, err := m.resolve(r.Context(), id, m.config.RequestTimeout)
		if err == nil {
			err = m.admit(e)
		}
		if err != nil {
			m.refuse(w, r, err)
			return
		}
		next.ServeHTTP(w, r.WithContext(&tenantContext{Context: r.Context(), tenant: &e.tenant}))
	})
}

func (m *Migrator) refuse(w http.ResponseWriter, r *http.Request, err error) {
	problem, _ := ProblemOf(err)
	// The response hides the cause, and nothing else has logged this one.
	if problem.Code == codeUnavailable && r.Context().Err() == nil {
		m.recent.logUnavailable.Do(func() { m.config.Logger.Warn("tenantmig: answered 503", "error", err) })
	}
	m.config.WriteProblem(w, r, problem)
}

// admit applies the request rate of the tenant's plan.
func (m *Migrator) admit(e *entry) error {
	limits := m.config.limits(e.tenant.Plan)
	if limits.RequestsPerSecond == 0 {
		return nil
	}
	limit, burst := rate.Limit(limits.RequestsPerSecond), cmp.Or(limits.Burst, int(min(math.Ceil(limits.RequestsPerSecond), math.MaxInt32)))
	stored, ok := m.limiters.Load(e.tenant.serial)
	if !ok {
		stored, _ = m.limiters.LoadOrStore(e.tenant.serial, rate.NewLimiter(limit, burst))
	}
	limiter := stored.(*rate.Limiter)
	if limiter.Limit() != limit || limiter.Burst() != burst {
		limiter.SetLimit(limit)
		limiter.SetBurst(burst)
	}
	if limiter.Allow() {
		return nil
	}
	wait := time.Duration((1 - limiter.Tokens()) / limits.RequestsPerSecond * float64(time.Second))
	return tenantError(e.tenant.ID, later{wait, errRateLimited})
}

// retryAfter returns how long err says to wait, or else fallback.
func retryAfter(err error, fallback time.Duration) time.Duration {
	if l, ok := errors.AsType[later](err); ok {
		return max(l.wait, time.Second)
	}
	return fallback
}
