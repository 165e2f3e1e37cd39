package ecosystem

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/ecosystem/connecttenant"
)

type (
	noteRequest = connect.Request[emptypb.Empty]
	noteReader  = func(context.Context) (string, error)
	noteClient  = func(ids ...string) (string, error)
)

const procedure = "/notes.v1.Notes/Read"

func serveUnary(t *testing.T, f *fleet, read noteReader) noteClient {
	client := serveConnect(t, connect.NewUnaryHandler(procedure,
		func(ctx context.Context, _ *noteRequest) (*connect.Response[wrapperspb.StringValue], error) {
			body, err := read(ctx)
			if err != nil {
				return nil, err
			}
			return connect.NewResponse(wrapperspb.String(body)), nil
		}, connect.WithInterceptors(connecttenant.Interceptor{Migrator: f.Migrator})))
	return func(ids ...string) (string, error) {
		response, err := client.CallUnary(t.Context(), requestFor(ids))
		if err != nil {
			return "", err
		}
		return response.Msg.GetValue(), nil
	}
}

func serveStream(t *testing.T, f *fleet, read noteReader) noteClient {
	client := serveConnect(t, connect.NewServerStreamHandler(procedure,
		func(ctx context.Context, _ *noteRequest, stream *connect.ServerStream[wrapperspb.StringValue]) error {
			body, err := read(ctx)
			if err != nil {
				return err
			}
			return stream.Send(wrapperspb.String(body))
		}, connect.WithInterceptors(connecttenant.Interceptor{Migrator: f.Migrator})))
	return func(ids ...string) (body string, err error) {
		stream, err := client.CallServerStream(t.Context(), requestFor(ids))
		if err != nil {
			return "", err
		}
		defer stream.Close()
		for stream.Receive() {
			body += stream.Msg().GetValue()
		}
		return body, stream.Err()
	}
}

func serveConnect(t *testing.T, handler http.Handler) *connect.Client[emptypb.Empty, wrapperspb.StringValue] {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return connect.NewClient[emptypb.Empty, wrapperspb.StringValue](server.Client(), server.URL+procedure)
}

func requestFor(ids []string) *noteRequest {
	request := connect.NewRequest(&emptypb.Empty{})
	addTenants(request.Header(), ids...)
	return request
}

func TestConnect(t *testing.T) {
	t.Parallel()
	for kind, serve := range map[string]func(*testing.T, *fleet, noteReader) noteClient{
		"unary": serveUnary, "stream": serveStream,
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f := newService(t)
			read := serve(t, f, f.readNote)
			for _, c := range calls {
				body, err := read(c.ids...)
				equal(t, body, c.note)
				if c.problem == "" {
					check(t, err)
					continue
				}
				refusal, ok := errors.AsType[*connect.Error](err)
				if !ok {
					t.Fatalf("%v: got %v", c.ids, err)
				}
				equal(t, refusal.Code(), c.code)
				equal(t, refusal.Meta().Get("Tenant-Problem"), c.problem)
				equal(t, refusal.Meta().Get("Retry-After") != "", c.retry)
			}

			// A handler's own error keeps its code.
			_, err := serve(t, f, func(context.Context) (string, error) {
				return "", connect.NewError(connect.CodeAborted, nil)
			})("acme")
			equal(t, connect.CodeOf(err), connect.CodeAborted)

			// A tenant that is suspended while its handler runs is told so, and no more.
			_, err = serve(t, f, func(ctx context.Context) (string, error) {
				if err := f.Tenants().Suspend(ctx, "acme"); err != nil {
					return "", err
				}
				return f.readNote(ctx)
			})("acme")
			problem, _ := tenantmig.ProblemOf(tenantmig.ErrSuspended)
			if err == nil || err.Error() != "permission_denied: "+problem.Detail {
				t.Errorf("got %v", err)
			}
		})
	}
}
