package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"time"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/instance"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

func TestMain(m *testing.M) {
	instance.Main()
	code := pgtest.Run(m)
	// Every test closes its Migrators, so this holds Close to its word.
	err := goleak.Find()
	if code == 0 && err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

const (
	up   = "-- +goose Up\n"
	down = "\n-- +goose Down\n"
	noTx = "-- +goose NO TRANSACTION\n" + up
)

// files is a folder of migrations, by name.
type files map[string]string

// history returns n files. Each leaves a row in applied, so one that ran twice shows.
func history(n int) files {
	f := files{"1_base.sql": up + "CREATE TABLE applied (v int);\n" +
		"CREATE TABLE writes (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, token text);\n" +
		"INSERT INTO applied VALUES (1);" + down + "DROP TABLE applied, writes;"}
	for v := 2; v <= n; v++ {
		f = f.then("")
	}
	return f
}

// then adds the next file, which runs sql after leaving its row.
func (f files) then(sql string) files {
	v := len(f) + 1
	const text = up + "INSERT INTO applied VALUES (%d);\n%s" + down + "DELETE FROM applied WHERE v = %[1]d;"
	return f.with(fmt.Sprintf("%d_step.sql", v), fmt.Sprintf(text, v, sql))
}

func (f files) with(name, text string) files {
	next := files{}
	maps.Copy(next, f)
	next[name] = text
	return next
}

func (f files) fs() fstest.MapFS {
	fsys := fstest.MapFS{}
	for name, text := range f {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return fsys
}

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

// start runs an instance as a process of its own.
func (f *fleet) start(migrations files, spec instance.Spec) *instance.Process {
	f.t.Helper()
	spec.Dir = f.t.TempDir()
	if spec.DatabaseURL == "" {
		spec.DatabaseURL = f.URL
	}
	if spec.RequestTimeout == 0 {
		spec.RequestTimeout = time.Minute
	}
	spec.DelayBetween = -1
	f.ok(os.CopyFS(spec.Dir, migrations.fs()))
	p, err := instance.Start(spec, f.t.Output())
	f.ok(err)
	f.t.Cleanup(func() {
		if err := p.Kill(); err != nil {
			f.t.Errorf("an instance failed by itself: %v", err)
		}
	})
	return p
}

// background runs do apart, and returns a function that waits for its result.
func background[T any](t *testing.T, do func() T) func() T {
	result := make(chan T, 1)
	go func() { result <- do() }()
	wait := sync.OnceValue(func() T { return <-result })
	t.Cleanup(func() { wait() })
	return wait
}

// call sends a request to a process in the background. The result is its status and body.
func (f *fleet) call(p *instance.Process, tenant, path string) func() string {
	return background(f.t, func() string {
		status, body := p.Call(f.ctx, tenant, path)
		return fmt.Sprint(status, " ", body)
	})
}

func (f *fleet) ok(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// fails checks that err is target, if that is not nil, and says all the given things.
func (f *fleet) fails(err, target error, says ...string) {
	f.t.Helper()
	isOther := target != nil && !errors.Is(err, target)
	if err == nil || isOther {
		f.t.Fatalf("got error %v, want %v %q", err, target, says)
	}
	contains(f.t, err.Error(), says...)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// second drops the value of a call whose error is all that matters.
func second[T any](_ T, err error) error { return err }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (f *fleet) text(sql string, args ...any) string {
	f.t.Helper()
	return pgtest.Value[string](f.DB, "SELECT coalesce(("+sql+")::text, '')", args...)
}

// schema returns a tenant's schema, quoted.
func (f *fleet) schema(id string) string {
	f.t.Helper()
	return sqltext.Ident(f.text("SELECT schema_name FROM global.tenant WHERE id = $1", id))
}

// in runs sql, in which @ stands for the tenant's schema.
func (f *fleet) in(id, sql string) {
	f.t.Helper()
	f.Exec(strings.ReplaceAll(sql, "@", f.schema(id)))
}

// state returns a tenant's version and state as the registry has them.
func (f *fleet) state(id string) string {
	f.t.Helper()
	return f.text("SELECT concat_ws(' ', schema_version, state) FROM global.tenant WHERE id = $1", id)
}

// at checks that the registry, the history and the data all say that each tenant had files 1 to version, once.
func (f *fleet) at(version int, ids ...string) {
	f.t.Helper()
	want := f.text("SELECT array_agg(v) FROM generate_series(1, $1::int) v", version)
	for _, id := range ids {
		got := f.text(fmt.Sprintf(`SELECT concat_ws(' ', (SELECT array_agg(v ORDER BY v) FROM %s.applied),
			(SELECT array_agg(version_id ORDER BY version_id) FROM %[1]s.goose_db_version WHERE version_id > 0),
			schema_version, state)
			FROM global.tenant WHERE id = $1`, f.schema(id)), id)
		if got != fmt.Sprint(want, " ", want, " ", version) {
			f.t.Fatalf("tenant %q: data, history, version and state are %s; want version %d, each file once",
				id, got, version)
		}
	}
}

func (f *fleet) awaitAll(version int) {
	f.t.Helper()
	f.Await("SELECT bool_and(schema_version = $1 AND state IS NULL) FROM global.tenant", version)
}

// as returns the context of a tenant that is ready.
func (f *fleet) as(m *tenantmig.Migrator, id string) context.Context {
	f.t.Helper()
	t, err := m.Ensure(f.ctx, id)
	f.ok(err)
	return tenantmig.NewContext(f.ctx, t)
}

// value returns the one value of a routed query, as text.
func (f *fleet) value(ctx context.Context, m *tenantmig.Migrator, sql string, args ...any) string {
	f.t.Helper()
	var text string
	f.ok(m.DB().QueryRow(ctx, "SELECT coalesce(("+sql+")::text, '')", args...).Scan(&text))
	return text
}

// serve sends a request through the middleware to a handler that reports the version that it finds.
func serve(m *tenantmig.Migrator, id string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	w := httptest.NewRecorder()
	r.Header.Set("X-Tenant-ID", id)
	m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rows, _ := m.DB().Query(r.Context(), "SELECT max(version_id) FROM goose_db_version")
		version, err := pgx.CollectOneRow(rows, pgx.RowTo[int64])
		if problem, ok := tenantmig.ProblemOf(err); ok {
			problem.Write(w)
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		} else {
			fmt.Fprint(w, version)
		}
	})).ServeHTTP(w, r)
	return w
}

// get is serve in short: the status, and the version or the problem's code.
func get(m *tenantmig.Migrator, id string) string {
	w := serve(m, id)
	var problem tenantmig.Problem
	if w.Code == http.StatusOK || json.Unmarshal(w.Body.Bytes(), &problem) != nil {
		return fmt.Sprint(w.Code, " ", w.Body)
	}
	return fmt.Sprint(w.Code, " ", problem.Code)
}

func (f *fleet) awaitGet(m *tenantmig.Migrator, id, want string) {
	f.t.Helper()
	pgtest.Eventually(f.t, id+" to get "+want, func() bool { return get(m, id) == want })
}

// recorder collects events.
type recorder struct {
	mu     sync.Mutex
	events []tenantmig.Event
}

func (r *recorder) hook(c *tenantmig.Config) {
	c.OnEvent = func(e tenantmig.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, e)
	}
}

func (r *recorder) of(kind tenantmig.EventKind) []tenantmig.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.events), func(e tenantmig.Event) bool { return e.Kind != kind })
}

func (r *recorder) await(t *testing.T, kind tenantmig.EventKind, n int) []tenantmig.Event {
	t.Helper()
	pgtest.Eventually(t, fmt.Sprint(n, " events of kind ", kind), func() bool { return len(r.of(kind)) >= n })
	return r.of(kind)
}

// peak samples a query until the result is asked for, and returns its highest value.
func (f *fleet) peak(sql string) func() int {
	ctx, stop := context.WithCancel(f.ctx)
	wait := background(f.t, func() (most int) {
		for n := 0; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			if f.Pool.QueryRow(context.WithoutCancel(ctx), sql).Scan(&n) == nil {
				most = max(most, n)
			}
		}
		return most
	})
	return func() int {
		stop()
		return wait()
	}
}

func (f *fleet) eventually(what string, holds func() bool) {
	f.t.Helper()
	pgtest.Eventually(f.t, what, holds)
}
