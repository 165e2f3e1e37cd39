package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

func TestTransientTellsRetryFromFail(t *testing.T) {
	const retry, fail = true, false
	server := func(code sqlstate.Code) error { return &pgconn.PgError{Code: string(code)} }
	anyOf := func(class sqlstate.Class) error { return server(sqlstate.Code(class) + "000") }
	internal := func(message string) error {
		return &pgconn.PgError{Code: string(sqlstate.InternalError), Message: message}
	}
	file := &source.File{Name: "1_a.sql"}
	for _, c := range []struct {
		name string
		err  error
		want bool
	}{
		{"connection exception", anyOf(sqlstate.ConnectionException), retry},
		{"deadlock or serialization failure", anyOf(sqlstate.TransactionRollback), retry},
		{"insufficient resources", anyOf(sqlstate.InsufficientResources), retry},
		{"system error", anyOf(sqlstate.SystemError), retry},
		{"shutdown", server(sqlstate.AdminShutdown), retry},
		{"cancelled query", server(sqlstate.QueryCanceled), retry},
		{"lock timeout", server(sqlstate.LockNotAvailable), retry},
		{"object in use", server(sqlstate.ObjectInUse), retry},
		{"standby", server(sqlstate.ReadOnlySQLTransaction), retry},
		{"idle in transaction", server(sqlstate.IdleInTransactionSessionTimeout), retry},
		{"transaction timeout", server(sqlstate.TransactionTimeout), retry},
		{"race in the catalog", internal("tuple concurrently updated"), retry},

		{"other internal error", internal("cache lookup failed"), fail},
		{"protocol violation", server(sqlstate.ProtocolViolation), fail},
		{"duplicate key", server(sqlstate.UniqueViolation), fail},
		{"missing table", server(sqlstate.UndefinedTable), fail},
		{"missing privilege", server(sqlstate.InsufficientPrivilege), fail},
		{"uncommitted enum value", server(sqlstate.UnsafeNewEnumValueUsage), fail},
		{"the server's answer before a lost connection", errors.Join(server(sqlstate.UniqueViolation), io.EOF), fail},

		{"no connection", &pgconn.ConnectError{Config: &pgconn.Config{}}, retry},
		{"network error", &net.OpError{Op: "read", Err: errors.New("reset")}, retry},
		{"closed connection", pgconn.ErrConnClosed, retry},
		{"server down", cluster.ErrDown, retry},
		{"cancelled context", context.Canceled, retry},
		{"expired context", context.DeadlineExceeded, retry},
		{"end of stream", io.EOF, retry},
		{"cut stream", io.ErrUnexpectedEOF, retry},
		{"unknown error", errors.New("no"), fail},
		{"no error", nil, fail},

		{"a Failure marked transient", &Failure{File: file, Transient: true, Err: errors.New("no")}, retry},
		{"a Failure not so marked", &Failure{File: file, Err: server(sqlstate.QueryCanceled)}, fail},
	} {
		if got := Transient(c.err); got != c.want {
			t.Errorf("%s: got %t, want %t", c.name, got, c.want)
		}
		if got := Transient(fmt.Errorf("wrapped: %w", c.err)); got != c.want {
			t.Errorf("%s, wrapped: got %t, want %t", c.name, got, c.want)
		}
	}
}
