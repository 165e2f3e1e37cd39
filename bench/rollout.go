package main

import (
	"database/sql"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// Each way deploys a file, migrates through url with four workers, and returns
// tenants per second. Connecting and reading the files are timed too.

func (f *fleet) ours(url string, instances int) func() float64 {
	return func() float64 {
		f.deploy()
		var migrated atomic.Int64
		seconds := timed(func() {
			spread(instances, 0, func(func() int) {
				m := open(tenantmig.Config{DatabaseURL: url, Migrations: f.files})
				defer m.Close()
				migrated.Add(int64(must(m.Fleet().Up(ctx, tenantmig.Rollout{Workers: workers})).Migrated))
			})
		})
		if int(migrated.Load()) != f.size {
			panic(fmt.Sprint("migrated ", migrated.Load()))
		}
		return float64(f.size) / seconds
	}
}

// providerScope is what stock goose makes a provider for.
type providerScope int

const (
	perTenant providerScope = iota
	perWorker
)

// stock runs goose on up to 1,000 tenants, with a connection per worker.
func (f *fleet) stock(url string, scope providerScope) func() float64 {
	return func() float64 {
		f.deploy()
		defer f.catchUp()
		n := min(f.size, 1000)
		return float64(n) / timed(func() {
			spread(workers, n, func(next func() int) {
				db := must(sql.Open("pgx", url))
				defer db.Close()
				db.SetMaxOpenConns(1)
				var provider *goose.Provider
				for i := next(); i >= 0; i = next() {
					must(db.Exec("SET search_path = " + schemaOf(i)))
					if provider == nil || scope == perTenant {
						provider = must(goose.NewProvider(goose.DialectPostgres, db, f.files))
					}
					if len(must(provider.Up(ctx))) != 1 {
						panic("goose did not apply one file")
					}
				}
			})
		})
	}
}

func (f *fleet) floor(url string) func() float64 {
	return func() float64 {
		f.deploy()
		defer f.catchUp()
		return float64(f.size) / timed(func() {
			spread(workers, f.size, func(next func() int) {
				conn := connect(url)
				defer conn.Close(ctx)
				for i := next(); i >= 0; i = next() {
					must(conn.Exec(ctx, f.bareDDL(i)))
				}
			})
		})
	}
}

func showRates(rates []float64) {
	ways := []string{
		"tenantmig up",
		"stock goose, connections reused",
		"the floor",
		"stock goose, providers reused too",
	}
	for i, way := range ways[:len(rates)] {
		show(way, rates[i], "tenants/s")
	}
}

func (b *bench) rollout() {
	f := b.small()
	rates := compare(7,
		f.ours(f.db.URL, 1),
		f.stock(f.db.URL, perTenant),
		f.floor(f.db.URL),
		f.stock(f.db.URL, perWorker),
	)
	showRates(rates)
	atLeast("against stock goose", rates[0]/rates[1], 2)
	atLeast("against the floor", rates[0]/rates[2], 0.8)
}

func (b *bench) instances() {
	f := b.small()
	for i, rate := range compare(3, f.ours(f.db.URL, 1), f.ours(f.db.URL, 2), f.ours(f.db.URL, 4)) {
		show(fmt.Sprint(1<<i, " sharing one rollout"), rate, "tenants/s")
	}
}

func (b *bench) delay() {
	f := b.small()
	proxy := must(pgtest.NewProxy(f.db.URL, time.Millisecond))
	defer proxy.Close()
	showRates(compare(3, f.ours(proxy.URL, 1), f.stock(proxy.URL, perTenant), f.floor(proxy.URL)))
}

func (b *bench) scale() {
	small, f := b.small(), b.newFleet(10_000)
	atMost("adopt 10,000 schemas at a baseline", f.adoption, 60, "s")
	rates := compare(3,
		f.ours(f.db.URL, 1),
		f.stock(f.db.URL, perTenant),
		f.floor(f.db.URL),
		f.stock(f.db.URL, perWorker),
		small.ours(small.db.URL, 1),
	)
	showRates(rates[:4])
	atLeast("against stock goose", rates[0]/rates[1], 10)
	atLeast("against the floor", rates[0]/rates[2], 0.8)
	atMost("time per tenant, against that at 1,000", rates[4]/rates[0], 1.2, "x")

	for _, f := range []*fleet{small, f} {
		m := open(f.config())
		show(fmt.Sprint("drift, per tenant among ", f.size), 1000*timed(func() {
			drift := must(m.Fleet().Drift(ctx, tenantmig.DriftOptions{}))
			if drift.Checked != f.size || len(drift.Groups) > 0 {
				panic(fmt.Sprint(drift))
			}
		})/float64(f.size), "ms")
		check(m.Close())
	}
}
