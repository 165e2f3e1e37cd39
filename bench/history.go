package main

import (
	"fmt"
	"runtime"
	"sync"
	"testing/fstest"
	"time"

	"github.com/tenantmig/tenantmig"
)

// creation is what one tenant costs to create, and to roll back.
type creation struct{ seconds, heapMB, registryMB, downSeconds float64 }

// longHistory creates one tenant from 1,000 files, and one from 10,000.
func (b *bench) longHistory() {
	short, long := b.createFrom(1000), b.createFrom(10_000)
	atMost("time per file at 10,000, against 1,000", long.seconds/short.seconds/10, 1.5, "x")
	atMost("heap per file at 10,000, against 1,000", long.heapMB/short.heapMB/10, 1.5, "x")
	atMost("registry per file at 10,000, against 1,000", long.registryMB/short.registryMB/10, 1.5, "x")
}

func (b *bench) createFrom(n int) (c creation) {
	files := fstest.MapFS{}
	addFile(files, 1, "CREATE TABLE log (v int);")
	for v := 2; v <= n; v++ {
		const text = "INSERT INTO log VALUES (%d);\n-- +goose Down\nDELETE FROM log WHERE v = %[1]d;"
		addFile(files, v, fmt.Sprintf(text, v))
	}
	db := b.newDatabase(b.server)
	m := open(tenantmig.Config{DatabaseURL: db.URL, Migrations: files})
	defer m.Close()
	c.heapMB = peakHeap(func() { c.seconds = timed(func() { must(m.Tenants().Create(ctx, "acme")) }) })
	conn := connect(db.URL)
	defer conn.Close(ctx)
	c.registryMB = value[float64](conn, "SELECT sum(pg_total_relation_size(oid)) / 1e6 FROM pg_class "+
		"WHERE relnamespace = 'global'::regnamespace AND relkind = 'r'")
	c.downSeconds = timed(func() {
		must(m.Fleet().Down(ctx, tenantmig.Rollout{To: int64(n - 260), Tenants: []string{"acme"}}))
	})
	show(fmt.Sprint("create from ", n, " files"), c.seconds, "s")
	show("  peak heap", c.heapMB, "MB")
	show("  registry", c.registryMB, "MB")
	show("  down --tenant, 260 files", c.downSeconds, "s")
	return c
}

// peakHeap returns the most megabytes of heap that were in use while f ran.
func peakHeap(f func()) (peak float64) {
	runtime.GC()
	done := make(chan struct{})
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for {
			var stats runtime.MemStats
			runtime.ReadMemStats(&stats)
			peak = max(peak, float64(stats.HeapInuse)/1e6)
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})
	f()
	close(done)
	sampler.Wait()
	return peak
}
