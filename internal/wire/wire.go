// Package wire sends several of PostgreSQL's protocol messages in one round trip, and reads the replies.
//
// pgconn's pipeline always executes a statement as soon as it is bound. Routing has to check
// in between: a bound statement holds its locks, so what is checked then cannot change before it runs.
package wire

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgproto3"
)

// ErrBusy reports a statement that was sent while an earlier one's results were still open.
var ErrBusy = errors.New("conn busy")

// Step counts the messages of one round trip.
type Step int

// Conn holds one round trip at a time: queue messages, Send, read, and Finish.
type Conn struct {
	pg      *pgconn.PgConn
	out     *pgproto3.Frontend
	watcher *ctxwatch.ContextWatcher

	// ctx is set from Send until the server is ready again.
	ctx          context.Context
	queued, done Step
	err          error
	// bind is reused, so that queueing allocates nothing.
	bind pgproto3.Bind
}

// New wraps a connection, which pgx can go on using between round trips.
func New(conn *pgx.Conn) *Conn {
	pg := conn.PgConn()
	handler := conn.Config().BuildContextWatcherHandler(pg)
	return &Conn{pg: pg, out: pg.Frontend(), watcher: ctxwatch.NewContextWatcher(handler)}
}

// Busy reports whether replies are still to be read.
func (c *Conn) Busy() bool { return c.ctx != nil }

// Start begins a round trip. Once it has succeeded, Send must follow.
func (c *Conn) Start(ctx context.Context) error {
	switch {
	case c.Busy():
		return ErrBusy
	case c.pg.IsBusy():
		return ErrBusy
	case c.pg.IsClosed():
		return pgconn.ErrConnClosed
	}
	c.queued, c.done, c.err = 0, 0, nil
	return ctx.Err()
}

// Queued returns the step of the last message that was queued.
func (c *Conn) Queued() Step { return c.queued }

// Done returns the last step that the server has carried out.
func (c *Conn) Done() Step { return c.done }

// Parse queues the preparing of a statement, whose parameters' types the server chooses.
func (c *Conn) Parse(name, sql string) {
	c.out.SendParse(&pgproto3.Parse{Name: name, Query: sql})
	c.queued++
}

// Describe queues a request for a statement's types. If the statement has a result, the server
// locks its tables, and fails if the result is no longer what it was when it was prepared.
func (c *Conn) Describe(name string) {
	c.out.SendDescribe(&pgproto3.Describe{ObjectType: 'S', Name: name})
	c.queued++
}

// Close queues the removal of a prepared statement, which need not exist.
func (c *Conn) Close(name string) {
	c.out.SendClose(&pgproto3.Close{ObjectType: 'S', Name: name})
	c.queued++
}

// Binding is a statement's arguments, and the formats of those and of its result. No formats means text.
type Binding struct {
	Values                 [][]byte
	Formats, ResultFormats []int16
}

// Text returns a binding of text arguments.
func Text(args ...string) Binding {
	values := make([][]byte, len(args))
	for i, arg := range args {
		values[i] = append([]byte{}, arg...)
	}
	return Binding{Values: values}
}

// Bind queues the binding of a statement, for Execute.
func (c *Conn) Bind(name string, b Binding) { c.bindPortal("", name, b) }

// Execute queues the running of the statement that was last bound.
func (c *Conn) Execute() { c.executePortal("") }

// Run queues Bind and Execute.
func (c *Conn) Run(name string, b Binding) {
	c.Bind(name, b)
	c.Execute()
}

// RunAside is Run that leaves a bound statement as it is.
func (c *Conn) RunAside(name string, b Binding) {
	const portal = "tenantmig"
	c.bindPortal(portal, name, b)
	c.executePortal(portal)
	c.out.SendClose(&pgproto3.Close{ObjectType: 'P', Name: portal})
	c.queued++
}

func (c *Conn) bindPortal(portal, name string, b Binding) {
	c.bind = pgproto3.Bind{
		DestinationPortal: portal, PreparedStatement: name,
		Parameters: b.Values, ParameterFormatCodes: b.Formats, ResultFormatCodes: b.ResultFormats,
	}
	c.out.SendBind(&c.bind)
	c.bind = pgproto3.Bind{}
	c.queued++
}

func (c *Conn) executePortal(portal string) {
	c.out.SendExecute(&pgproto3.Execute{Portal: portal})
	c.queued++
}

// Send ends the round trip's messages, and writes them. A failure shows in whatever reads next.
func (c *Conn) Send(ctx context.Context) {
	c.out.SendSync(&pgproto3.Sync{})
	c.ctx = ctx
	c.watcher.Watch(ctx)
	// A pipeline reads while a long write is blocked, so the two sides cannot wait for each other.
	pipeline := c.pg.StartPipeline(context.Background())
	err := pipeline.Flush()
	_ = pipeline.Close()
	if err != nil {
		c.abandon(err)
	}
}

// Abandon closes a connection whose replies will not be read.
func (c *Conn) Abandon() { c.abandon(pgconn.ErrConnClosed) }

// abandon ends a round trip that cannot be finished, and the connection with it.
func (c *Conn) abandon(err error) {
	ctx := c.ctx
	c.end()
	switch {
	case c.err != nil:
	case ctx.Err() == context.Canceled && pgconn.Timeout(err):
		c.err = context.Canceled
	case ctx.Err() != nil && pgconn.Timeout(err):
		c.err = fmt.Errorf("%w: %w", ctx.Err(), err)
	default:
		c.err = err
	}
	// pgconn answers a pipeline that is left unsent by cancelling the query and closing the connection.
	pipeline := c.pg.StartPipeline(context.Background())
	pipeline.SendDeallocate("")
	_ = pipeline.Close()
}

func (c *Conn) end() {
	c.watcher.Unwatch()
	c.ctx = nil
}
