package main

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/tenantmig/tenantmig"
)

// markedSchemasSQL gives each row a schema that has a mark like the model's, and no table.
const markedSchemasSQL = `DO $$ DECLARE t record; n int := 0; BEGIN
	FOR t IN SELECT c.schema_name, replace(replace(obj_description(m.schema_name::regnamespace, 'pg_namespace'),
			m.schema_name, c.schema_name), '"model"', to_json(c.id)::text) AS mark
		FROM global.tenant c, global.tenant m WHERE m.id = 'model' AND c.id <> m.id
	LOOP
		EXECUTE format('CREATE SCHEMA %1$I; COMMENT ON SCHEMA %1$I IS %2$L', t.schema_name, t.mark);
		n := n + 1;
		IF n % 1000 = 0 THEN COMMIT; END IF;
	END LOOP; END $$`

// registry uses schemas without tables, as nothing here queries a tenant.
func (b *bench) registry() {
	files, _ := baseHistory()
	withRows := func(n int) tenantmig.Config {
		config := tenantmig.Config{DatabaseURL: b.newDatabase(b.server).URL, Migrations: files}
		m := open(config)
		defer m.Close()
		must(m.Tenants().Create(ctx, "model"))
		exec(config.DatabaseURL, fmt.Sprintf(`
			INSERT INTO global.tenant (id, schema_name, schema_version, state, set_id)
			SELECT md5(i::text)::uuid, 'tenant_' || md5(i::text) || '_123456789012', schema_version, NULL, set_id
			FROM global.tenant, generate_series(2, %d) i;
			ANALYZE global.tenant`, n))
		exec(config.DatabaseURL, markedSchemasSQL)
		return config
	}
	large, small := withRows(50_000), withRows(100)
	opening := func(config tenantmig.Config) func() float64 {
		return func() float64 {
			var m *tenantmig.Migrator
			defer func() { check(m.Close()) }()
			return 1e3 * timed(func() { m = open(config) })
		}
	}
	millis := compare(21, opening(large), opening(small))
	show("Open, 50,000 rows", millis[0], "ms")
	show("Open, 100 rows", millis[1], "ms")
	atMost("ratio", millis[0]/millis[1], 2, "x")

	m := open(large)
	defer m.Close()
	status := func() float64 { return 1e3 * timed(func() { must(m.Fleet().Status(ctx)) }) }
	atMost("Status, 50,000 rows", compare(9, status)[0], 1000, "ms")
	conn := connect(large.DatabaseURL)
	defer conn.Close(ctx)
	ids := value[[]string](conn, "SELECT array_agg(id) FROM global.tenant")
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := heap()
	spread(workers, len(ids), func(next func() int) {
		for i := next(); i >= 0; i = next() {
			must(m.Ensure(ctx, ids[i]))
		}
	})
	atMost("memory per cached tenant", (heap()-before)/float64(len(ids)), 500, "bytes")
	runtime.KeepAlive(ids)
}

func (b *bench) spares() {
	const rounds = 25
	files, _ := baseHistory()
	stocked := tenantmig.Config{DatabaseURL: b.newDatabase(b.server).URL, Migrations: files, Spares: rounds}
	with := open(stocked)
	without := open(tenantmig.Config{DatabaseURL: b.newDatabase(b.server).URL, Migrations: files})
	conn := connect(stocked.DatabaseURL)
	defer with.Close()
	defer without.Close()
	defer conn.Close(ctx)
	beside(1, func(ctx context.Context) { _ = with.Run(ctx) }, func() float64 {
		for value[int](conn, "SELECT count(*) FROM global.tenant WHERE state IS NULL") < rounds {
			time.Sleep(100 * time.Millisecond)
		}
		return 0
	})
	n := 0
	creating := func(m *tenantmig.Migrator) func() float64 {
		return func() float64 {
			n++
			return 1e3 * timed(func() { must(m.Tenants().Create(ctx, schemaOf(n))) })
		}
	}
	millis := compare(rounds, creating(with), creating(without))
	show("Create, from a spare", millis[0], "ms")
	show("Create, replaying 50 files", millis[1], "ms")
	atLeast("speed-up", millis[1]/millis[0], 20)
}
