package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig"
)

const pointQuery = "SELECT name FROM t1 WHERE id = $1"

var okHandler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok") })

func requestFor(url, tenant string) *http.Request {
	r := must(http.NewRequest(http.MethodGet, url, nil))
	r.Header.Set("X-Tenant-ID", tenant)
	return r
}

func contextOf(m *tenantmig.Migrator, i int) context.Context {
	return tenantmig.NewContext(ctx, must(m.Ensure(ctx, schemaOf(i))))
}

func scanPoint(row pgx.Row) {
	var name string
	check(row.Scan(&name))
	if name != "one" {
		panic(name)
	}
}

func (b *bench) firstRequest() {
	f := b.small()
	f.deploy()
	defer f.catchUp()
	m := open(f.config())
	conn := connect(f.db.URL)
	tenant := -1
	defer m.Close()
	defer conn.Close(ctx)
	handler := m.Middleware(okHandler)
	seconds := compare(f.size/2, func() float64 {
		tenant++
		w, r := httptest.NewRecorder(), requestFor("/", schemaOf(tenant))
		defer func() {
			if w.Code != http.StatusOK {
				panic(w.Body.String())
			}
		}()
		return timed(func() { handler.ServeHTTP(w, r) })
	}, func() float64 {
		tenant++
		return timed(func() { must(conn.Exec(ctx, f.bareDDL(tenant))) })
	})
	show("first request after a deploy", 1e3*seconds[0], "ms")
	show("the bare DDL and history row", 1e3*seconds[1], "ms")
	atMost("ratio", seconds[0]/seconds[1], 3, "x")
}

func (b *bench) middleware() {
	m := open(b.small().config())
	defer m.Close()
	rate := func(handler http.Handler) func() float64 {
		server := httptest.NewServer(handler)
		b.cleanups = append(b.cleanups, server.Close)
		client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: workers}}
		return func() float64 {
			const n = 1000
			return n / timed(func() {
				spread(workers, n, func(next func() int) {
					for i := next(); i >= 0; i = next() {
						response := must(client.Do(requestFor(server.URL, schemaOf(i%1000))))
						must(io.Copy(io.Discard, response.Body))
						check(response.Body.Close())
						if response.StatusCode != http.StatusOK {
							panic(response.Status)
						}
					}
				})
			})
		}
	}
	rates := compare(301, rate(m.Middleware(okHandler)), rate(okHandler))
	show("behind the middleware", rates[0], "requests/s")
	show("the bare handler", rates[1], "requests/s")
	atLeast("ratio", rates[0]/rates[1], 0.95)

	handler := m.Middleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	w, r := httptest.NewRecorder(), requestFor("/", schemaOf(0))
	atMost("allocations", testing.AllocsPerRun(10_000, func() { handler.ServeHTTP(w, r) }), 3, "")
}

// p99 returns the 99th percentile, in microseconds, of a tenant's point queries over a span.
func p99(m *tenantmig.Migrator, span time.Duration) float64 {
	var micros []float64
	for start := time.Now(); time.Since(start) < span; time.Sleep(time.Millisecond) {
		micros = append(micros, 1e6*timed(func() { scanPoint(m.DB().QueryRow(contextOf(m, 0), pointQuery, 1)) }))
	}
	return quantile(micros, 0.99)
}

// beside runs measure while n copies of load run.
func beside(n int, load func(context.Context), measure func() float64) float64 {
	loading, stop := context.WithCancel(ctx)
	var all sync.WaitGroup
	for range n {
		all.Go(func() { load(loading) })
	}
	defer all.Wait()
	defer stop()
	return measure()
}

func showP99(micros []float64, beside string, bound float64) {
	show("p99, quiet", micros[0], "µs")
	show(fmt.Sprint("p99, ", beside), micros[1], "µs")
	atMost("ratio", micros[1]/micros[0], bound, "x")
}

func (b *bench) draining() {
	f := b.small()
	f.deploy()
	defer f.catchUp()
	m := open(f.config())
	defer m.Close()
	// At its defaults the orchestrator migrates one tenant in ten seconds. Each span holds one.
	quiet := func() float64 { return p99(m, 4*time.Second) }
	orchestrate := func(ctx context.Context) { _ = m.Run(ctx) }
	loaded := func() float64 { return beside(1, orchestrate, quiet) }
	showP99(compare(5, quiet, loaded), "while the orchestrator drains", 1.2)
}

func (b *bench) neighbour() {
	config := b.small().config()
	config.Plans = map[string]tenantmig.Limits{"": {MaxConns: 4}}
	m := open(config)
	defer m.Close()
	quiet := func() float64 { return p99(m, 2*time.Second) }
	flood := func(loading context.Context) {
		tenant := must(m.Ensure(ctx, schemaOf(1)))
		for loading.Err() == nil {
			_, _ = m.DB().Exec(tenantmig.NewContext(loading, tenant), "SELECT pg_sleep(0.1)")
		}
	}
	loaded := func() float64 { return beside(200, flood, quiet) }
	showP99(compare(7, quiet, loaded), "while another tenant floods slow queries", 2)
}
