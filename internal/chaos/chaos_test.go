// Package chaos runs instances under traffic through a seeded schedule of
// faults, and then checks what the databases and the clients' log say.
package chaos

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/instance"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

var (
	faults  = flag.Int("faults", 40, "how many faults to inject")
	seed    = flag.Uint64("seed", 1, "the seed of the schedule")
	tenants = flag.Int("tenants", 200, "how many tenants there are")
)

const freezeTimeout = 2 * time.Second

func TestMain(m *testing.M) {
	instance.Main()
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func tenantID(i int) string { return fmt.Sprintf("t%04d", i) }

// world is two servers and three instances, each of which reaches the first through a proxy of its own.
type world struct {
	t       *testing.T
	random  *rand.Rand
	servers [2]*pgtest.Server
	dbs     [2]*pgtest.DB
	dir     string
	logs    *os.File
	version int

	proxies   [3]*pgtest.Proxy
	processes [3]atomic.Pointer[instance.Process]
	// pending is the faults that are still to end by themselves.
	pending sync.WaitGroup
	moved   atomic.Int64
}

func TestChaos(t *testing.T) {
	if testing.Short() {
		t.Skip("needs PostgreSQL")
	}
	w := newWorld(t)
	clientLog := filepath.Join(w.dir, "clients.log")
	stopTraffic := w.startTraffic(clientLog)
	injected := map[string]int{}
	all := w.faults()
	names := slices.Sorted(maps.Keys(all))
	for n := range *faults {
		// The schedule is the seed's alone. Every kind of fault comes once in each round.
		if n%len(names) == 0 {
			w.random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
			w.release()
			w.replace(n / len(names) % 3)
		}
		name := names[n%len(names)]
		injected[name]++
		all[name](w.random.IntN(3))
		time.Sleep(w.span(100*time.Millisecond, 600*time.Millisecond))
	}
	stopTraffic()
	for i := range w.processes {
		w.replace(i)
	}
	w.pending.Wait()
	w.settle()
	writes := check(t, w.dbs, w.version, clientLog)
	t.Logf("%d faults %v; %d tenants, %d files, %d moves completed, %d acknowledged writes",
		*faults, injected, *tenants, w.version, w.moved.Load(), writes)
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, random: rand.New(rand.NewPCG(*seed, 0)), dir: t.TempDir()}
	w.logs = must(os.Create(filepath.Join(w.dir, "instances.log")))
	t.Cleanup(func() {
		if t.Failed() {
			text := must(os.ReadFile(w.logs.Name()))
			t.Logf("the end of the instances' log:\n%s", text[max(0, len(text)-6000):])
		}
	})
	for i := range w.servers {
		w.servers[i] = must(pgtest.Start(t.Context(), pgtest.Options{Private: true}))
		t.Cleanup(func() { _ = w.servers[i].Close() })
		w.dbs[i] = pgtest.NewOn(t, w.servers[i])
		w.dbs[i].Admin("ALTER ROLE " + w.dbs[i].Name + " CREATEDB CREATEROLE")
	}
	w.release()
	m := must(tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL: w.dbs[0].URL,
		Servers:     w.far(),
		Migrations:  os.DirFS(w.build()),
		Logger:      slog.New(slog.DiscardHandler),
	}))
	defer m.Close()
	var creators errgroup.Group
	creators.SetLimit(4)
	for i := range *tenants {
		o := tenantmig.CreateOptions{Server: "default"}
		if i%5 == 0 {
			o.Server = "far"
		}
		creators.Go(func() error {
			_, err := m.Tenants().Create(t.Context(), tenantID(i), o)
			return err
		})
	}
	if err := creators.Wait(); err != nil {
		t.Fatal(err)
	}
	for i := range w.processes {
		w.proxies[i] = w.dbs[0].Proxy()
		w.replace(i)
		t.Cleanup(func() { w.kill(i) })
	}
	return w
}

func (w *world) far() map[string]tenantmig.Server {
	return map[string]tenantmig.Server{"far": {URL: w.dbs[1].URL}}
}

func (w *world) span(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Int64N(int64(most-least)))
}

func (w *world) build() string { return filepath.Join(w.dir, fmt.Sprint("build", w.version)) }

// release makes a build with one more file. No file may run twice: each adds a row.
func (w *world) release() {
	previous := w.build()
	w.version++
	text := fmt.Sprintf("-- +goose Up\nINSERT INTO applied VALUES (%d);\nSELECT pg_sleep(0.03);\n", w.version)
	switch {
	case w.version == 1:
		must(0, os.Mkdir(previous, 0o755))
		text = "-- +goose Up\nCREATE TABLE applied AS SELECT 1 AS v;\n" +
			"CREATE TABLE writes (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, token text);"
	case w.version%3 == 0:
		text = "-- +goose NO TRANSACTION\n" + text +
			fmt.Sprintf("CREATE INDEX CONCURRENTLY i%d ON writes (token);\n", w.version) +
			fmt.Sprintf("DROP INDEX CONCURRENTLY IF EXISTS i%d;", w.version-3)
	case w.version%3 == 1:
		text += fmt.Sprintf("ALTER TABLE writes ALTER token SET DEFAULT '%d';", w.version)
	}
	must(0, os.CopyFS(w.build(), os.DirFS(previous)))
	must(0, os.WriteFile(filepath.Join(w.build(), fmt.Sprintf("%d_step.sql", w.version)), []byte(text), 0o644))
}

func (w *world) kill(i int) {
	if p := w.processes[i].Load(); p != nil {
		if err := p.Kill(); err != nil {
			w.t.Errorf("an instance failed by itself: %v", err)
		}
	}
}

// replace kills an instance and starts the latest build in its place, so that old and new run together.
func (w *world) replace(i int) {
	w.kill(i)
	pgtest.Eventually(w.t, "an instance to start", func() bool {
		p, err := instance.Start(instance.Spec{
			DatabaseURL:    w.proxies[i].URL,
			Servers:        w.far(),
			Dir:            w.build(),
			Run:            true,
			DelayBetween:   -1,
			FreezeTimeout:  freezeTimeout,
			RequestTimeout: time.Second,
			LockTimeout:    200 * time.Millisecond,
			ShutdownGrace:  10 * time.Millisecond,
		}, w.logs)
		if err == nil {
			w.processes[i].Store(p)
		}
		return err == nil
	})
}

// startTraffic logs the answer to each write. Clients go in pairs, to
// different instances, so that those race for the same tenants.
func (w *world) startTraffic(path string) (stop func()) {
	log := must(os.Create(path))
	ctx, cancel := context.WithCancel(w.t.Context())
	var clients sync.WaitGroup
	for client := range 8 {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(*seed, uint64(client+1)))
			for n := 0; ctx.Err() == nil; n++ {
				tenant := tenantID(random.IntN(*tenants))
				first := random.IntN(3)
				var pair sync.WaitGroup
				for half := range 2 {
					pair.Go(func() {
						ctx, cancel := context.WithTimeout(ctx, 1500*time.Millisecond)
						defer cancel()
						token := fmt.Sprintf("%s.%d.%d.%d", tenant, client, n, half)
						status, _ := w.processes[(first+half)%3].Load().Call(ctx, tenant, "/write?token="+token)
						fmt.Fprintln(log, status, tenant, token)
					})
				}
				pair.Wait()
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	stop = sync.OnceFunc(func() {
		cancel()
		clients.Wait()
		_ = log.Close()
	})
	w.t.Cleanup(stop)
	return stop
}

// settle gives the orchestrators time to finish, unaided. The checker says what they did not.
func (w *world) settle() {
	const settled = `
		SELECT bool_and(state IS NOT DISTINCT FROM 'Failed'
				OR schema_version = $1 AND state IS NULL AND status = 'active' AND NOT moving)
			AND (SELECT count(*) FROM global.tenant_instance) = 3
			OR (SELECT halts <> '{}' FROM global.tenant_control)
		FROM global.tenant`
	for start := time.Now(); time.Since(start) < 5*time.Minute; time.Sleep(200 * time.Millisecond) {
		if pgtest.Value[bool](w.dbs[0], settled, w.version) {
			return
		}
	}
}
