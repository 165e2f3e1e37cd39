// Package connecttenant is an example to copy: a Connect interceptor that admits each call's tenant.
//
//	connect.WithInterceptors(authenticate, connecttenant.Interceptor{Migrator: m})
package connecttenant

import (
	"context"
	"errors"
	"math"
	"net/http"
	"strconv"

	"connectrpc.com/connect"

	"github.com/tenantmig/tenantmig"
)

// resolve believes the header, which is safe only behind a gateway that sets it.
var resolve = tenantmig.Header("X-Tenant-ID")

// Interceptor is for handlers. It refuses a call that names no tenant. A stream is admitted once, when it opens.
type Interceptor struct{ Migrator *tenantmig.Migrator }

// WrapUnary admits a call.
func (i Interceptor) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
		ctx, err := i.admit(ctx, request.Header())
		if err != nil {
			return nil, err
		}
		response, err := next(ctx, request)
		return response, translate(err)
	}
}

// WrapStreamingHandler admits a stream.
func (i Interceptor) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		ctx, err := i.admit(ctx, conn.RequestHeader())
		if err != nil {
			return err
		}
		return translate(next(ctx, conn))
	}
}

// WrapStreamingClient leaves clients alone.
func (Interceptor) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (i Interceptor) admit(ctx context.Context, header http.Header) (context.Context, error) {
	id, err := resolve(&http.Request{Header: header})
	if err != nil {
		return nil, translate(tenantmig.ErrInvalidTenant)
	}
	if ctx, err = i.Migrator.Admit(ctx, id); err != nil {
		problem, _ := tenantmig.ProblemOf(err)
		return nil, refusal(problem)
	}
	return ctx, nil
}

// translate is for a handler's error, as a tenant can be suspended or moved while the handler runs.
func translate(err error) error {
	if problem, ok := tenantmig.ProblemOf(err); ok {
		return refusal(problem)
	}
	return err
}

// refusal leaves out problem.Err, which may hold SQL or a host name: Connect sends an error's text to the client.
func refusal(problem tenantmig.Problem) error {
	err := connect.NewError(connect.Code(problem.GRPCCode()), errors.New(problem.Detail))
	err.Meta().Set("Tenant-Problem", problem.Code)
	if problem.RetryAfter > 0 {
		err.Meta().Set("Retry-After", strconv.Itoa(int(math.Ceil(problem.RetryAfter.Seconds()))))
	}
	return err
}
