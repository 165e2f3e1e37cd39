package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig"
)

// backends measures the private memory of the server's process that migrates.
func (b *bench) backends() {
	f := b.small()
	f.deploy()
	m := open(f.config())
	defer m.Close()
	const migrating = "application_name LIKE 'tenantmig %' AND application_name <> 'tenantmig control'"
	show("migrating 1,000 tenants", f.peakMB(migrating, func() {
		must(m.Fleet().Up(ctx, tenantmig.Rollout{Workers: 1}))
	}), "MB")
}

// peakMB returns the most memory that one of the backends that meet a condition had, during run or after it.
func (f *fleet) peakMB(condition string, run func()) (most float64) {
	conn := connect(f.db.URL)
	defer conn.Close(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		run()
	}()
	pids := "SELECT array_agg(pid) FROM pg_stat_activity WHERE datname = current_database() AND " + condition
	for running := true; running; {
		select {
		case <-done:
			running = false
		case <-time.After(20 * time.Millisecond):
		}
		for _, pid := range value[[]int](conn, pids) {
			most = max(most, processMB(pid, "RssAnon"))
		}
	}
	return most
}

// processMB reads a field of a process's status. It is 0 where there is no /proc.
func processMB(pid int, field string) (mb float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if _, rest, ok := strings.Cut(string(status), field+":"); ok {
		_, _ = fmt.Sscan(rest, &mb)
	}
	return mb * 1024 / 1e6
}
