package integration

import (
	"context"
	"database/sql"
	"fmt"
	"net/url"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/instance"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func inBatches(size int) string { return fmt.Sprintf("%s-- +tenantmig batch %d\n", up, size) }

// counters has a table of a hundred rows, and a function that waits at the gate for one of them.
var counters = history(1).then("CREATE TABLE c (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);\n" +
	"INSERT INTO c SELECT generate_series(1, 100);\n" + function("one(id int) RETURNS int",
	"BEGIN WHILE id = 55 AND (SELECT last_value FROM public.gate) = 1 LOOP PERFORM pg_sleep(0.02); END LOOP; "+
		"RETURN 1; END"))

// counts says how many rows of acme's c have each n.
func (f *fleet) counts() string {
	f.t.Helper()
	return f.text("SELECT string_agg(n || ':' || rows, ' ' ORDER BY n) FROM " +
		"(SELECT n, count(*) AS rows FROM " + f.schema("acme") + ".c GROUP BY n) counts")
}

func (f *fleet) awaitRow55() {
	f.t.Helper()
	f.Await("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'")
}

func TestBatchesGiveWhatTheStatementDoesOverAnyKey(t *testing.T) {
	f := newFleet(t)
	f.Exec("ALTER DATABASE " + f.Name + " SET DateStyle = 'SQL, DMY'; ALTER DATABASE " + f.Name +
		" SET extra_float_digits = -3; ALTER DATABASE " + f.Name + " SET IntervalStyle = sql_standard")
	keys := []string{
		"g", "-g * 1000003::bigint", "md5(g::text)::uuid", `E'it''s\\ $1 é' || g`, "sha256(int4send(g))",
		"1 + g / 1e12::float8", "'2024-01-01'::timestamptz + g * interval '25 hours 1 us'",
		"g * interval '-1 day 3 s'", "(g || ' ')::char(5)", "ARRAY[g % 3, g]", "ROW(g % 2, g::text)::pair",
		"('k' || g)::citext", "inet '10.0.0.0' + g", "CASE g % 2 WHEN 0 THEN '' ELSE 'x' END, g % 7, g",
	}
	tables := "CREATE EXTENSION citext; CREATE TYPE pair AS (a int, b text); CREATE TABLE o AS SELECT 2 AS m;\n" +
		`CREATE TABLE "Empty" (id int PRIMARY KEY, n int);` +
		"CREATE TABLE p (id int PRIMARY KEY, n int) PARTITION BY HASH (id);\n" +
		"CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);\n" +
		"CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);\n" +
		"INSERT INTO p SELECT g, g FROM generate_series(1, 50) g;\n"
	changes := `UPDATE "Empty" SET n = 1;` + "\nDELETE FROM p USING o WHERE n % m = 0 OR n = 7; -- a comment\n" +
		"UPDATE p AS x SET (n) = (SELECT x.n * m FROM o WHERE m > 0) -- all\n;\n"
	names := []string{"p"}
	for i, key := range keys {
		name, columns := fmt.Sprint("t", i), "k"
		if i == len(keys)-1 {
			columns = `k, "Two", t`
		}
		tables += fmt.Sprintf("CREATE TABLE %s (n, %s) AS SELECT g, %s FROM generate_series(1, 50) g;\n"+
			"ALTER TABLE %[1]s ADD PRIMARY KEY (%s);\n", name, columns, key, columns)
		changes += "UPDATE " + name + " SET n = n + 100 WHERE n <> 3 OR n = 4;\n"
		names = append(names, name)
	}
	before := history(1).then(tables)
	f.seed(before, "acme")
	all := before.with("3_fill.sql", inBatches(7)+changes)
	equal(t, get(f.open(all), "acme"), "200 3")
	f.seed(before.with("3_fill.sql", all["3_fill.sql"]), "new")
	equal(t, f.text("SELECT sum(n) FROM "+f.schema("acme")+".p"), "1236")
	for _, name := range names[1:] {
		for _, id := range []string{"acme", "new"} {
			const rows = "SELECT concat_ws(' ', sum(n), count(DISTINCT xmin::text) > 7) FROM %s.%s"
			if got := f.text(fmt.Sprintf(rows, f.schema(id), name)); got != "6175 t" {
				t.Errorf("%s of %s: the sum, and whether it ran in batches, are %s", name, id, got)
			}
		}
	}
}

func TestEachRowIsChangedOnceWhateverInterruptsTheBatches(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	all := counters.with("3_fill.sql", inBatches(10)+inBackground+"UPDATE c SET n = n + one(id);")
	victim := f.start(all, instance.Spec{})
	equal(t, f.call(victim, "acme", "/version")(), "200 2")
	f.awaitRow55()
	f.ok(victim.Kill())
	f.Exec("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity " +
		"WHERE datname = current_database() AND wait_event = 'PgSleep'")
	done := f.counts()
	f.in("acme", "INSERT INTO @.c VALUES (1000)")

	old := f.open(all)
	f.run(old)
	f.awaitRow55()
	f.awaitBackfill(old, "3_fill.sql")
	all = all.with("4_bare.sql", noTx+"ALTER TABLE c ADD m int;\nVACUUM c;")
	m := f.open(all)
	equal(t, get(m, "acme"), "200 4")
	f.ok(old.Close())
	if done == "0:100" {
		t.Error("no batch was committed before the kill")
	}

	f.openGate()
	must(m.Fleet().Up(f.ctx, tenantmig.Rollout{}))
	equal(t, f.counts(), "0:1 1:100")
	equal(t, f.applied("acme"), "1 2 4 3")
	equal(t, f.text("SELECT count(*) FROM pg_description WHERE description LIKE 'tenantmig progress%'"), "0")
}

func TestABatchBacksOffFromALockedRow(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	holder := f.Begin("UPDATE " + f.schema("acme") + ".c SET n = n + 10 WHERE id = 60")
	m := f.open(counters.with("3_fill.sql", inBatches(100)+inBackground+"UPDATE c SET n = n + 1;"))
	f.run(m)
	f.awaitBackfill(m, "59 true rows or a table that another transaction has locked")
	b := must(m.Fleet().Status(f.ctx)).Backfills[0]
	if b.Done <= 0 || b.Done >= 1 {
		t.Errorf("it is %v done", b.Done)
	}
	f.ok(second(m.DB().Exec(f.as(m, "acme"), "UPDATE c SET n = n + 10 WHERE id <> 60")))
	f.ok(holder.Commit(f.ctx))
	f.awaitAll(3)
	equal(t, f.counts(), "11:100")
}

func TestNoEditOfAHalfAppliedFileChangesARowTwice(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	const head, broken = "-- +tenantmig batch 10\n" + inBackground, "UPDATE c SET n = n + 1 + 0 / (id - 55);\n"
	build := func(name, text string) *tenantmig.Migrator { return f.connect(counters.with(name, up+text)) }
	stops := func(m *tenantmig.Migrator, says ...string) {
		t.Helper()
		f.fails(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})), tenantmig.ErrMigrationFailed, says...)
	}
	m := build("3_fill.sql", head+broken)
	stops(m, "3_fill.sql:4", "zero")
	f.ok(m.Fleet().RetryAt(f.ctx, "acme", 1))
	stops(m, "zero")
	f.fails(second(m.Fleet().Down(f.ctx, tenantmig.Rollout{To: 1})), nil, "acme", "up to the key", "--at 0")
	f.ok(m.Fleet().Resume(f.ctx))
	for name, text := range map[string]string{"3_fill.sql": broken, "4_fill.sql": head + broken} {
		stranded := build(name, text)
		stops(stranded, "version 3 has run in batches", "its own file")
		f.fails(stranded.Fleet().RetryAt(f.ctx, "acme", 1), tenantmig.ErrRefused, "its own file")
	}
	stops(build("4_drop.sql", asContract+"DROP TABLE c;"), "version 3 has run in batches")
	stops(build("3_fill.sql", head+"UPDATE c SET n = n;\nupdate c /* tidied */ set n=n+1+0/(id-55);"), "zero")

	m = build("3_fill.sql", head+"UPDATE c SET n = n;\nUPDATE c SET n = n + 1;")
	stops(m, "has changed", "--at N")
	f.fails(m.Fleet().RetryAt(f.ctx, "acme", 1), tenantmig.ErrRefused, "which statement")
	for range 2 {
		f.ok(m.Fleet().RetryAt(f.ctx, "acme", 2))
	}
	f.in("acme", "ALTER TABLE @.c ALTER id TYPE bigint")
	must(m.Fleet().Up(f.ctx, tenantmig.Rollout{}))
	equal(t, f.counts(), "1:100")
}

func TestAPlaceGoesWithItsStatementAndCanBeForgotten(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	const broken = "UPDATE c SET n = n + 100 + 0 / (id - 55);\n"
	fill := func(sql string) *tenantmig.Migrator { return f.connect(counters.with("3_fill.sql", inBatches(10)+sql)) }
	upFails := func(m *tenantmig.Migrator, says string) {
		t.Helper()
		f.fails(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})), tenantmig.ErrMigrationFailed, says)
	}
	m := fill(broken + "UPDATE c SET n = n + 1;")
	upFails(m, "zero")
	f.in("acme", "UPDATE @.c SET n = 0")
	f.ok(m.Fleet().RetryAt(f.ctx, "acme", 0))
	upFails(m, "zero")
	equal(t, f.text("SELECT n FROM "+f.schema("acme")+".c WHERE id = 1"), "100")

	m = fill("UPDATE c SET n = n + 1;")
	upFails(m, "has changed")
	f.ok(m.Fleet().RetryAt(f.ctx, "acme", 1))
	must(m.Fleet().Up(f.ctx, tenantmig.Rollout{}))
	equal(t, f.text("SELECT count(*) FROM "+f.schema("acme")+".c WHERE n IN (1, 101)"), "100")
}

func TestAKeyThatOnlyTheCatalogKnowsIsCheckedBeforeAnyRowChanges(t *testing.T) {
	f := newFleet(t)
	before := counters.then("CREATE TABLE keyless AS TABLE c;\n" +
		"CREATE TABLE derived (n int, id int GENERATED ALWAYS AS (n * 2) STORED PRIMARY KEY);\nSELECT 1;")
	f.seed(before, "acme")
	for sql, says := range map[string]string{
		"UPDATE keyless SET n = 1;": "no primary key", "UPDATE c SET id = id + 100;": "part of the primary key",
		"UPDATE derived SET n = n + 1;": "part of the primary key",
	} {
		m := f.open(before.with("4_fill.sql", inBatches(10)+sql))
		f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "4_fill.sql:3", says)
		f.ok(m.Close())
	}
	equal(t, f.text("SELECT max(id) FROM "+f.schema("acme")+".c"), "100")
}

func TestBatchesSeeEveryRowUnderAForcedPolicy(t *testing.T) {
	f := newFleet(t)
	before := counters.then("ALTER TABLE c ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n" +
		"CREATE POLICY some_rows ON c USING (id % 2 = 0);")
	f.seed(before, "acme")
	m := f.open(before.with("4_fill.sql", inBatches(30)+"UPDATE c SET n = n + 1;"), batchedGo(5, 30, addOne))
	equal(t, get(m, "acme"), "200 5")
	equal(t, f.counts(), "2:50")
	f.in("acme", "ALTER TABLE @.c NO FORCE ROW LEVEL SECURITY")
	equal(t, f.counts(), "2:100")
}

func batchedGo(version int64, size int, run func(context.Context, *sql.Tx) error, more ...string) option {
	return func(c *tenantmig.Config) {
		goTx(version, run)(c)
		c.GoDirectives = map[int64][]string{version: append(more, fmt.Sprintf("batch %d c", size))}
	}
}

func addOne(ctx context.Context, tx *sql.Tx) error {
	return second(tx.ExecContext(ctx, "UPDATE c SET n = n + $1 WHERE "+tenantmig.BatchRange(ctx), 1))
}

func TestAGoMigrationRunsInBatchesInTheBackground(t *testing.T) {
	f := newFleet(t)
	f.seed(counters, "acme")
	careless := f.open(counters, batchedGo(3, 10, func(ctx context.Context, tx *sql.Tx) error {
		return second(tx.ExecContext(ctx, "UPDATE c SET n = n + 1"))
	}))
	f.fails(second(careless.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "BatchRange")
	f.ok(second(careless.Fleet().Retry(f.ctx)))
	f.ok(careless.Close())

	holder := f.Begin("SELECT FROM " + f.schema("acme") + ".c WHERE id = 60 FOR UPDATE")
	first := f.open(counters, batchedGo(3, 10, addOne, "background"))
	equal(t, get(first, "acme"), "200 2")
	f.awaitBackfill(first, "3.go 59 true")
	f.ok(first.Close())
	f.ok(holder.Rollback(f.ctx))
	must(f.open(counters, batchedGo(3, 10, addOne, "background")).Fleet().Up(f.ctx, tenantmig.Rollout{}))
	equal(t, f.counts(), "1:100")
	equal(t, f.applied("acme"), "1 2 3")
	equal(t, tenantmig.BatchRange(f.ctx), "true")
}

func TestBatchesWaitForAStandbyThatLags(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	f := fleetOn(t, pgtest.NewOn(t, server))
	f.Admin("GRANT pg_monitor TO " + f.Name)
	f.seed(counters, "acme")
	standby := must(server.StartStandby(f.ctx, pgtest.Asynchronous))
	address := must(url.Parse(server.URL))
	address.Host = standby.Addr()
	onStandby := must(pgx.Connect(f.ctx, address.String()))
	defer onStandby.Close(f.ctx)
	must(onStandby.Exec(f.ctx, "SELECT pg_wal_replay_pause()"))
	f.Admin("SELECT pg_logical_emit_message(true, 'filler', repeat('x', 70000000))")

	const slowUntilOpen = "UPDATE c SET n = n + 1 + " +
		"(SELECT length(pg_sleep(0.2 * (2 - last_value))::text) FROM public.gate);"
	m := f.open(counters.with("3_fill.sql", inBatches(1)+inBackground+slowUntilOpen))
	f.run(m)
	f.awaitBackfill(m, "a standby that lags")
	must(onStandby.Exec(f.ctx, "SELECT pg_wal_replay_resume()"))
	f.openGate()
	f.awaitAll(3)
	equal(t, f.counts(), "1:100")
}
