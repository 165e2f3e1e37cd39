package tenantmig

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tenantmig/tenantmig/internal/errs"
)

// Middleware puts each request's tenant in its context, migrating the tenant
// first if it is behind. It waits up to RequestTimeout, and then answers 503
// while the migration carries on. A request with no tenant passes through.
//
// It does not authenticate. Whoever can set the tenant's header gets the tenant's data.
func (m *Migrator) Middleware(next http.Handler) http.Handler { return m.middleware.wrap(next) }

// middleware turns requests into tenants, and refusals into responses.
type middleware struct {
	*base
	directory *directory
	// limiters holds a *rate.Limiter by the serial of each tenant whose plan has a rate.
	limiters       sync.Map
	logUnavailable rate.Sometimes
}

func newMiddleware(b *base, d *directory) *middleware {
	return &middleware{base: b, directory: d, logUnavailable: rate.Sometimes{Interval: time.Second}}
}

func (m *middleware) wrap(next http.Handler) http.Handler {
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
		e, err := m.directory.resolve(r.Context(), id, m.config.RequestTimeout)
		if err == nil {
			err = m.admit(&e.tenant)
		}
		if err != nil {
			m.refuse(w, r, err)
			return
		}
		next.ServeHTTP(w, r.WithContext(&tenantContext{Context: r.Context(), tenant: &e.tenant}))
	})
}

func (m *middleware) refuse(w http.ResponseWriter, r *http.Request, err error) {
	problem, _ := ProblemOf(err)
	// The response hides the cause, and nothing else has logged this one.
	if problem.Code == codeUnavailable && r.Context().Err() == nil {
		m.logUnavailable.Do(func() { m.config.Logger.Warn("tenantmig: answered 503", "error", err) })
	}
	m.config.WriteProblem(w, r, problem)
}

// admit applies the request rate of the tenant's plan.
func (m *middleware) admit(t *Tenant) error {
	limits := m.config.limits(t.Plan)
	if limits.RequestsPerSecond == 0 {
		return nil
	}
	limiter := m.limiter(t.serial, limits)
	if limiter.Allow() {
		return nil
	}
	wait := time.Duration((1 - limiter.Tokens()) / limits.RequestsPerSecond * float64(time.Second))
	return errs.Tenant(t.ID, errs.RetryAfter{Wait: wait, Cause: errRateLimited})
}

// limiter returns a tenant's limiter, set to the limits that its plan has now.
func (m *middleware) limiter(serial int64, limits Limits) *rate.Limiter {
	limit := rate.Limit(limits.RequestsPerSecond)
	oneSecondsWorth := int(min(math.Ceil(limits.RequestsPerSecond), math.MaxInt32))
	burst := cmp.Or(limits.Burst, oneSecondsWorth)
	stored, ok := m.limiters.Load(serial)
	if !ok {
		stored, _ = m.limiters.LoadOrStore(serial, rate.NewLimiter(limit, burst))
	}
	limiter := stored.(*rate.Limiter)
	if limiter.Limit() != limit || limiter.Burst() != burst {
		limiter.SetLimit(limit)
		limiter.SetBurst(burst)
	}
	return limiter
}

func (m *middleware) forgetLimiter(serial int64) { m.limiters.Delete(serial) }
