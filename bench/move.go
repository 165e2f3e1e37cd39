package main

import (
	"bufio"
	"fmt"
	"os"
	osexec "os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

const moveSchema = `-- +goose Up
CREATE TABLE customers (id bigint PRIMARY KEY, name text NOT NULL);
CREATE TABLE orders (
	id bigint PRIMARY KEY,
	customer bigint NOT NULL REFERENCES customers,
	placed timestamptz NOT NULL,
	total numeric(12, 2) NOT NULL,
	note text
);
CREATE INDEX ON orders (customer);`

// move takes a 1 GB tenant back and forth between two servers. The baseline
// copies it from wherever it then is to the other.
func (b *bench) move() {
	dbs := map[string]*pgtest.Database{
		"default": b.newDatabase(b.server),
		"far":     b.newDatabase(b.newServer(pgtest.Options{Durable: true, Private: true})),
	}
	dir := must(os.MkdirTemp("", "tenantmig-bench-"))
	defer os.RemoveAll(dir)
	command := filepath.Join(dir, "tenantmig")
	check(osexec.Command("go", "build", "-o", command, "./cmd/tenantmig").Run())
	check(os.WriteFile(filepath.Join(dir, "1_tables.sql"), []byte(moveSchema), 0o644))
	m := open(tenantmig.Config{
		DatabaseURL: dbs["default"].URL,
		Migrations:  os.DirFS(dir),
		Servers:     map[string]tenantmig.Server{"far": {URL: dbs["far"].URL}},
	})
	defer m.Close()
	schema := must(m.Tenants().Create(ctx, "big", tenantmig.CreateOptions{Server: "default"})).Schema
	exec(dbs["default"].AdminURL, "SET search_path = "+schema+`; SET session_replication_role = replica;
		INSERT INTO customers SELECT i, md5(i::text) FROM generate_series(0, 99999) i;
		INSERT INTO orders SELECT i, i / 40, now() - i * interval '1 s', i % 10000 / 7.0, repeat(md5(i::text), 6)
		FROM generate_series(1, 3900000) i`)
	exec(dbs["default"].URL, "VACUUM ANALYZE "+schema+".orders")
	conn := connect(dbs["default"].URL)
	size := fmt.Sprintf("SELECT (pg_table_size('%s.orders') + pg_table_size('%[1]s.customers')) / 1e6", schema)
	show("the tenant's tables, without indexes", value[float64](conn, size), "MB")
	check(conn.Close(ctx))

	whereabouts := func() (now tenantmig.TenantInfo, other string) {
		for _, db := range dbs {
			exec(db.AdminURL, "CHECKPOINT")
		}
		now = must(m.Tenants().Get(ctx, "big"))
		if now.Server == "far" {
			return now, "default"
		}
		return now, "far"
	}
	var peak float64
	seconds := compare(3, func() float64 {
		_, other := whereabouts()
		cmd := osexec.Command(command, "move", "big", "--isolation", "schema", "--server", other, "--dir", dir,
			"--database-url", dbs["default"].URL, "--server-url", "far="+dbs["far"].URL)
		lines := bufio.NewScanner(must(cmd.StderrPipe()))
		check(cmd.Start())
		at := map[string]time.Time{}
		for lines.Scan() {
			if step, _, _ := strings.Cut(lines.Text(), " "); at[step].IsZero() {
				at[step] = time.Now()
			}
			peak = max(peak, processMB(cmd.Process.Pid, "VmHWM"))
		}
		check(cmd.Wait())
		return at["dropping"].Sub(at["copying"]).Seconds()
	}, func() float64 {
		now, other := whereabouts()
		defer exec(dbs[other].URL, "DROP SCHEMA "+now.Schema+" CASCADE")
		return timed(func() {
			const script = `pg_dump --no-owner --schema="$0" "$1" | psql -qX -v ON_ERROR_STOP=1 "$2"`
			from, to := dbs[now.Server].URL, dbs[other].URL
			check(osexec.Command("bash", "-o", "pipefail", "-c", script, now.Schema, from, to).Run())
		})
	})
	show("fenced window, verification included", seconds[0], "s")
	show("pg_dump | psql", seconds[1], "s")
	atMost("ratio", seconds[0]/seconds[1], 1, "x")
	atMost("peak memory of the command", peak, 100, "MB")
}
