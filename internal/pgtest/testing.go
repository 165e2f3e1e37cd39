package pgtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// lazyServer is a server that a test binary's tests share, started on first use.
type lazyServer struct {
	options Options
	once    sync.Once
	server  *Server
	err     error
}

var (
	first  = &lazyServer{options: Options{crowded: true}}
	second = &lazyServer{options: Options{Private: true, crowded: true}}
)

func (l *lazyServer) start() (*Server, error) {
	l.once.Do(func() { l.server, l.err = Start(context.Background(), l.options) })
	return l.server, l.err
}

func (l *lazyServer) database(t testing.TB) *DB {
	t.Helper()
	skipIfShort(t)
	server, err := l.start()
	if err != nil {
		t.Fatal(err)
	}
	return NewOn(t, server)
}

// examples holds the databases that Run drops, as examples have no clean-up of their own.
var examples []*Database

// ExampleURL returns the URL of a fresh database for a runnable example, or panics.
func ExampleURL() string {
	server, err := first.start()
	if err != nil {
		panic(err)
	}
	d, err := server.NewDatabase(context.Background())
	if err != nil {
		panic(err)
	}
	examples = append(examples, d)
	return d.URL
}

// Run runs a package's tests, stops the servers that they shared, and returns
// the exit code. Call it from TestMain.
func Run(m *testing.M) int {
	exposeClientPrograms()
	code := m.Run()
	for _, d := range examples {
		_ = d.Drop(context.Background())
	}
	for _, l := range []*lazyServer{first, second} {
		if l.server == nil {
			continue
		}
		if err := l.server.Close(); err != nil {
			fmt.Fprintln(os.Stderr, "stop PostgreSQL:", err)
			code = 1
		}
	}
	return code
}

// DB is a test's own database. Its methods fail the test on any error.
type DB struct {
	*Database
	// Pool connects as the owner.
	Pool *pgxpool.Pool
	t    testing.TB
}

// New gives the test a fresh database on the shared server, or fails it.
// Under -short it skips the test.
func New(t testing.TB) *DB { return first.database(t) }

// NewSecond is New on another server.
func NewSecond(t testing.TB) *DB { return second.database(t) }

// dumpable is whether pg_dump takes the shared server.
var dumpable struct {
	once  sync.Once
	works bool
}

// NewDumpable is New on a server that the pg_dump on PATH can dump. It refuses
// newer servers, so for those the test gets one from pg_dump's own installation.
func NewDumpable(t testing.TB) *DB {
	t.Helper()
	db := New(t)
	dumpable.once.Do(func() { dumpable.works = exec.Command("pg_dump", "--schema-only", db.URL).Run() == nil })
	if dumpable.works {
		return db
	}
	return NewOn(t, NewDumpableServer(t))
}

// NewServer gives the test a private server, or fails it. Under -short it skips the test.
func NewServer(t testing.TB) *Server {
	t.Helper()
	return newServer(t, Options{Private: true})
}

// NewDumpableServer is NewServer for a server that the pg_dump on PATH can dump.
func NewDumpableServer(t testing.TB) *Server {
	t.Helper()
	skipIfShort(t)
	bin, err := exec.Command("pg_config", "--bindir").Output()
	if err != nil {
		t.Fatalf("no pg_config to tell where pg_dump's own server is: %v", err)
	}
	dir := filepath.Dir(strings.TrimSpace(string(bin)))
	return newServer(t, Options{Private: true, installDir: dir})
}

func newServer(t testing.TB, opts Options) *Server {
	t.Helper()
	skipIfShort(t)
	server, err := Start(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}

func skipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("needs PostgreSQL")
	}
}

// NewOn gives the test a fresh database on the given server.
func NewOn(t testing.TB, s *Server) *DB {
	t.Helper()
	d, err := s.NewDatabase(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := d.Drop(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return connect(t, d)
}

// Sibling gives the test another empty database, on the same server and with the same owner.
func (d *DB) Sibling() *DB {
	d.t.Helper()
	sibling := *d.Database
	sibling.Name = newName()
	owner := Value[string](d, "SELECT current_user::text")
	d.Admin(createDatabase(sibling.Name, owner))
	sibling.URL = withDatabase(d.URL, sibling.Name)
	sibling.AdminURL = withDatabase(d.AdminURL, sibling.Name)
	return connect(d.t, &sibling)
}

// OnPrimary returns the same database at the address that its server has after a switchover.
func (d *DB) OnPrimary() *DB {
	d.t.Helper()
	moved := *d.Database
	moved.URL = via(d.URL, d.server.local.addr())
	moved.AdminURL = via(d.AdminURL, d.server.local.addr())
	return connect(d.t, &moved)
}

// For returns the same database for a subtest, which its methods then fail.
func (d *DB) For(t testing.TB) *DB { return &DB{Database: d.Database, Pool: d.Pool, t: t} }

// Server returns the server that the database is on.
func (d *Database) Server() *Server { return d.server }

func connect(t testing.TB, d *Database) *DB {
	t.Helper()
	config, err := pgxpool.ParseConfig(d.URL)
	if err != nil {
		t.Fatal(err)
	}
	config.MaxConns = 16
	config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return true }
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return &DB{Database: d, Pool: pool, t: t}
}

// Exec runs sql as the owner.
func (d *DB) Exec(sql string, args ...any) {
	d.t.Helper()
	if _, err := d.Pool.Exec(context.Background(), sql, args...); err != nil {
		d.t.Fatalf("%s: %v", sql, err)
	}
}

// Admin runs sql in this database as the server's administrator.
func (d *DB) Admin(sql string) {
	d.t.Helper()
	if err := (&Server{URL: d.AdminURL}).exec(context.Background(), sql); err != nil {
		d.t.Fatalf("%s: %v", sql, err)
	}
}

// Begin opens a transaction that has run sql. It ends with the test at the latest.
func (d *DB) Begin(sql string) pgx.Tx {
	d.t.Helper()
	tx, err := d.Pool.Begin(context.Background())
	if err != nil {
		d.t.Fatal(err)
	}
	d.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	if _, err := tx.Exec(context.Background(), sql); err != nil {
		d.t.Fatalf("%s: %v", sql, err)
	}
	return tx
}

// Await waits until a query that yields one boolean yields true.
func (d *DB) Await(sql string, args ...any) {
	d.t.Helper()
	Eventually(d.t, sql, func() bool { return Value[bool](d, sql, args...) })
}

// Value returns the single value that a query yields.
func Value[T any](d *DB, sql string, args ...any) T {
	d.t.Helper()
	var v T
	if err := d.Pool.QueryRow(context.Background(), sql, args...).Scan(&v); err != nil {
		d.t.Fatalf("%s: %v", sql, err)
	}
	return v
}

// Eventually waits for a condition. Its limit only ends a test that hangs.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(90 * time.Second)
	for !holds() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for: %s", what)
		}
		time.Sleep(15 * time.Millisecond)
	}
}
