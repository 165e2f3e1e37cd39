package main

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"testing/fstest"
	"time"

	"github.com/tenantmig/tenantmig"
)

const (
	backfillRows = 5_000_000
	addOne       = "UPDATE big SET n = n + 1;"
	batches      = "-- +tenantmig background\n-- +tenantmig batch 1000\n"
	// unpaced and paced are values of Config.DelayBetween.
	unpaced, paced = -1, 0
)

// backfill is one tenant with one large table.
type backfill struct {
	url, adminURL, table string
	files                fstest.MapFS
	// added counts the files that have added one to each row.
	added int
}

// backfill changes every row of a large table, while its tenant writes to it.
func (b *bench) backfill() {
	db := b.newDatabase(b.server)
	f := &backfill{url: db.URL, adminURL: db.AdminURL, files: fstest.MapFS{}}
	addFile(f.files, 1, fmt.Sprintf(`CREATE TABLE big (id bigint, n int NOT NULL, writes int NOT NULL, note text);
		INSERT INTO big SELECT g, 0, 0, md5(g::text) FROM generate_series(1, %d) g;
		ALTER TABLE big ADD PRIMARY KEY (id);`, backfillRows))
	m := open(tenantmig.Config{DatabaseURL: f.url, Migrations: f.files})
	f.table = must(m.Tenants().Create(ctx, "acme")).Schema + ".big"
	check(m.Close())

	if b.cases.MatchString("unpaced") {
		f.unpaced()
	}
	if b.cases.MatchString("under writes") {
		f.underWrites()
	}
	conn := connect(f.url)
	defer conn.Close(ctx)
	if wrong := value[int](conn, fmt.Sprintf("SELECT count(*) FROM %s WHERE n <> %d", f.table, f.added)); wrong > 0 {
		panic(fmt.Sprint(wrong, " rows were not changed once by each file"))
	}
}

func (f *backfill) unpaced() {
	seconds := compare(3,
		func() float64 { return f.run("-- +tenantmig timeout 30m\n", unpaced, nil) },
		func() float64 { return f.run(batches, unpaced, nil) })
	show("5,000,000 rows in one statement", seconds[0], "s")
	show("in batches of 1,000, unpaced", seconds[1], "s")
	atMost("unpaced, against one statement", seconds[1]/seconds[0], 1.5, "x")
}

func (f *backfill) underWrites() {
	var w writers
	show("in batches, paced, under the tenant's writes", f.run(batches, paced, &w), "s")
	quiet, busy := quantile(w.quiet, 0.99), quantile(w.busy, 0.99)
	show("a write's p99, quiet", quiet, "ms")
	show(fmt.Sprint("a write's p99 meanwhile, of ", len(w.busy)), busy, "ms")
	atMost("p99, against quiet", busy/quiet, 2, "x")
	atMost("failed requests", float64(w.failed), 0, "")
}

// run deploys addOne, and returns the seconds that it takes. w, if not nil, writes before and meanwhile.
func (f *backfill) run(directives string, delayBetween time.Duration, w *writers) float64 {
	exec(f.adminURL, "VACUUM FULL "+f.table)
	exec(f.adminURL, "VACUUM ANALYZE "+f.table)
	exec(f.adminURL, "CHECKPOINT")
	config := tenantmig.Config{DatabaseURL: f.url, Migrations: f.files, DelayBetween: delayBetween}
	if w != nil {
		m := open(config)
		w.quiet = w.during(m, func() { time.Sleep(20 * time.Second) })
		check(m.Close())
	}
	f.added++
	f.files = maps.Clone(f.files)
	addFile(f.files, 1+f.added, directives+addOne)
	config.Migrations = f.files
	m := open(config)
	defer m.Close()
	up := func() { must(m.Fleet().Up(ctx, tenantmig.Rollout{})) }
	if w == nil {
		return timed(up)
	}
	return timed(func() { w.busy = w.during(m, up) })
}

// writers holds the milliseconds that each request took.
type writers struct {
	quiet, busy []float64
	failed      int
}

// during has four clients each update a random row every 5 ms, while f runs.
func (w *writers) during(m *tenantmig.Migrator, f func()) (took []float64) {
	running, stop := context.WithCancel(ctx)
	var mu sync.Mutex
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			for ; running.Err() == nil; time.Sleep(5 * time.Millisecond) {
				var err error
				seconds := timed(func() { err = writeOne(m) })
				mu.Lock()
				took = append(took, 1000*seconds)
				if err != nil {
					w.failed++
				}
				mu.Unlock()
			}
		})
	}
	f()
	stop()
	clients.Wait()
	return took
}

func writeOne(m *tenantmig.Migrator) error {
	request, err := m.Admit(ctx, "acme")
	if err == nil {
		_, err = m.DB().Exec(request, "UPDATE big SET writes = writes + 1 WHERE id = $1", 1+rand.N(backfillRows))
	}
	return err
}
