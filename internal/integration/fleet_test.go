package integration

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// waitAtGate is a statement that waits until the test opens the gate. It sleeps
// rather than queue for a lock, so no lock timeout ends it.
const waitAtGate = "-- +goose StatementBegin\n" +
	"DO $$ BEGIN WHILE (SELECT last_value FROM public.gate) = 1 LOOP PERFORM pg_sleep(0.02); END LOOP; END $$;\n" +
	"-- +goose StatementEnd\n"

// fleet is a test's database, and what runs on it.
type fleet struct {
	*pgtest.DB
	t   *testing.T
	ctx context.Context
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	return fleetOn(t, pgtest.New(t))
}

// newFleetAlone is for a test that opens so many connections at once that others' would time out.
func newFleetAlone(t *testing.T) *fleet { return fleetOn(t, pgtest.New(t)) }

func fleetOn(t *testing.T, db *pgtest.DB) *fleet {
	db.Exec("CREATE SEQUENCE public.gate")
	return &fleet{DB: db, t: t, ctx: t.Context()}
}

func (f *fleet) openGate() { f.Exec("SELECT setval('public.gate', 2)") }

// awaitGate waits until n migrations stand at the gate.
func (f *fleet) awaitGate(n int) {
	f.t.Helper()
	f.Await("SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND state = 'active' "+
		"AND query LIKE '%DO $$%public.gate%' AND pid <> pg_backend_pid()", n)
}

type option = func(*tenantmig.Config)

func (f *fleet) config(migrations files, options ...option) tenantmig.Config {
	config := tenantmig.Config{
		DatabaseURL:    f.URL,
		DelayBetween:   -1,
		RequestTimeout: time.Minute,
		ShutdownGrace:  -1,
		Logger:         slog.New(slog.NewTextHandler(f.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
	}
	if migrations != nil {
		config.Migrations = migrations.fs()
	}
	for _, change := range options {
		change(&config)
	}
	return config
}

func (f *fleet) open(migrations files, options ...option) *tenantmig.Migrator {
	f.t.Helper()
	return f.keep(tenantmig.Open(f.ctx, f.config(migrations, options...)))
}

func (f *fleet) connect(migrations files, options ...option) *tenantmig.Migrator {
	f.t.Helper()
	return f.keep(tenantmig.Connect(f.ctx, f.config(migrations, options...)))
}

func (f *fleet) keep(m *tenantmig.Migrator, err error) *tenantmig.Migrator {
	f.t.Helper()
	f.ok(err)
	f.t.Cleanup(func() { _ = m.Close() })
	return m
}

func (f *fleet) openError(migrations files, options ...option) error {
	m, err := tenantmig.Open(f.ctx, f.config(migrations, options...))
	if err == nil {
		_ = m.Close()
	}
	return err
}

// run starts the orchestrator, and fails the test if it ever gives up.
func (f *fleet) run(m *tenantmig.Migrator) {
	done := make(chan error, 1)
	go func() { done <- m.Run(f.ctx) }()
	f.t.Cleanup(func() {
		if err := <-done; !errors.Is(err, context.Canceled) && !errors.Is(err, tenantmig.ErrClosed) {
			f.t.Errorf("Run returned %v", err)
		}
	})
}

// seed creates tenants with a build that then stops.
func (f *fleet) seed(migrations files, ids ...string) {
	f.t.Helper()
	m := f.open(migrations)
	f.create(m, ids...)
	f.ok(m.Close())
}

func (f *fleet) create(m *tenantmig.Migrator, ids ...string) {
	f.t.Helper()
	f.ok(each(ids, 8, func(id string) error { return second(m.Tenants().Create(f.ctx, id)) }))
}

func each(ids []string, limit int, do func(string) error) error {
	var g errgroup.Group
	g.SetLimit(limit)
	for _, id := range ids {
		g.Go(func() error { return do(id) })
	}
	return g.Wait()
}

func tenants(n int) []string {
	ids := make([]string, n)
	for i := range ids {
		ids[i] = fmt.Sprintf("t%04d", i)
	}
	return ids
}

// background runs do apart, and returns a function that waits for its result.
func background[T any](t *testing.T, do func() T) func() T {
	result := make(chan T, 1)
	go func() { result <- do() }()
	wait := sync.OnceValue(func() T { return <-result })
	t.Cleanup(func() { wait() })
	return wait
}
