package integration

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig"
)

const (
	oldEvents = "CREATE TABLE e (at timestamp, body text);"
	newEvents = "ALTER TABLE e ALTER at TYPE timestamptz USING at AT TIME ZONE 'UTC', " +
		"ALTER body TYPE bytea USING body::bytea;"
	addEvent  = "INSERT INTO e VALUES ($1, $2)"
	lastEvent = "WITH d AS (DELETE FROM e RETURNING *) SELECT to_char(at, 'HH24:MI ') || body::text FROM d"
)

var noon = time.Date(2024, 1, 1, 12, 0, 0, 0, time.FixedZone("", 5*3600))

func (f *fleet) takeEvent(ctx context.Context, m *tenantmig.Migrator) (event string) {
	f.t.Helper()
	f.ok(m.DB().QueryRow(ctx, lastEvent).Scan(&event))
	return event
}

func TestAnOldBuildGivesEachTenantItsOwnTypes(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		f.Exec("ALTER DATABASE " + f.Name + " SET timezone = 'UTC'")
		files := history(1).then(oldEvents)
		old := f.open(files, way)
		f.create(old, "a", "b")
		a, b := f.as(old, "a"), f.as(old, "b")
		f.as(f.open(files.then(newEvents)), "a")
		for range 2 {
			f.ok(second(old.DB().Exec(a, addEvent, noon, []byte("hi"))))
			f.ok(second(old.DB().Exec(b, addEvent, noon, []byte("hi"))))
			equal(f.t, f.takeEvent(a, old), `07:00 \x6869`)
			equal(f.t, f.takeEvent(b, old), "12:00 hi")
		}
	})
}

// ways holds each way of sending a statement, between two others that must run once.
var ways = map[string]func(ctx context.Context, db tenantmig.DB, sql string, args ...any) error{
	"alone": func(ctx context.Context, db tenantmig.DB, sql string, args ...any) error {
		rows, _ := db.Query(ctx, sql, args...)
		rows.Close()
		if rows.Err() != nil {
			return rows.Err()
		}
		return second(db.Exec(ctx, "INSERT INTO writes (token) VALUES ('x'), ('x')"))
	},
	"in a batch": func(ctx context.Context, db tenantmig.DB, sql string, args ...any) error {
		return db.SendBatch(ctx, between(sql, args)).Close()
	},
	"in a transaction": func(ctx context.Context, db tenantmig.DB, sql string, args ...any) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
			for _, query := range between(sql, args).QueuedQueries {
				rows, _ := tx.Query(ctx, query.SQL, query.Arguments...)
				if rows.Close(); rows.Err() != nil {
					return rows.Err()
				}
			}
			return nil
		})
	},
	"in a transaction's batch": func(ctx context.Context, db tenantmig.DB, sql string, args ...any) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return tx.SendBatch(ctx, between(sql, args)).Close() })
	},
}

func between(sql string, args []any) *pgx.Batch {
	batch := &pgx.Batch{}
	batch.Queue("INSERT INTO writes (token) VALUES ($1)", "x")
	batch.Queue(sql, args...)
	batch.Queue("INSERT INTO writes (token) VALUES ($1)", "x")
	return batch
}

// The instance is told of none of these changes.
func TestNoPlanOutlivesAChangeOfItsSchema(t *testing.T) {
	f := newFleet(t)
	f.Exec("ALTER DATABASE " + f.Name + " SET timezone = 'UTC'; CREATE SCHEMA common")
	m := f.open(history(1), poolOf(1), func(c *tenantmig.Config) { c.SharedSchemas = []string{"common"} })
	f.create(m, "a")
	ctx := f.as(m, "a")
	const function = "CREATE FUNCTION put(t %s) RETURNS void LANGUAGE sql AS 'INSERT INTO e VALUES (t, ''f'')';"
	const zoned = "CREATE TABLE e (at timestamptz, body text);"
	for _, c := range []struct {
		before, change, sql string
		args                []any
		want                string
	}{
		{oldEvents, newEvents, addEvent, []any{noon, []byte("hi")}, `07:00 \x6869`},
		{oldEvents, "DROP TABLE e;" + zoned, addEvent, []any{noon, "x"}, "07:00 x"},
		{oldEvents, "ALTER TABLE e ADD more int", addEvent + " RETURNING *", []any{noon, "x"}, "12:00 x"},
		{oldEvents, "ALTER TABLE e ADD more int", "INSERT INTO e VALUES ('epoch', 'x') RETURNING *", nil, "00:00 x"},
		{"CREATE TABLE e (at timestamp, body int)", "ALTER TABLE e ALTER body TYPE text", addEvent,
			[]any{noon, "007"}, "12:00 007"},
		{"CREATE TABLE e (at timestamp, body int2)", "ALTER TABLE e ALTER body TYPE int8", addEvent,
			[]any{noon, 7}, "12:00 7"},
		{zoned + fmt.Sprintf(function, "timestamp"), "DROP FUNCTION put;" + fmt.Sprintf(function, "timestamptz"),
			"SELECT put($1)", []any{noon}, "07:00 f"},
		{zoned + fmt.Sprintf(function, "timestamp"), fmt.Sprintf(function, "timestamptz"),
			"SELECT put($1)", []any{noon}, "07:00 f"},
		{"CREATE TABLE common.e (at timestamp, body text)", oldEvents, addEvent, []any{noon, "x"}, "12:00 x"},
		{"CREATE TYPE k AS ENUM ('x'); CREATE TABLE e (at timestamp, body k)",
			"ALTER TYPE k RENAME TO was; CREATE TYPE k AS ENUM ('x'); ALTER TABLE e ALTER body TYPE k USING 'x'",
			addEvent, []any{noon, "x"}, "12:00 x"},
		{"CREATE TYPE k AS ENUM ('x', 'y'); CREATE TABLE e (at timestamp, body k)",
			"ALTER TYPE k RENAME VALUE 'x' TO 'old'; ALTER TYPE k RENAME VALUE 'y' TO 'x'",
			"INSERT INTO e VALUES ($1, 'x')", []any{noon}, "12:00 x"},
		{oldEvents + "CREATE DOMAIN k AS numeric(9, 0)", "ALTER DOMAIN k RENAME TO was; CREATE DOMAIN k AS numeric",
			"INSERT INTO e VALUES ($1, 1.25::k)", []any{noon}, "12:00 1.25"},
		{oldEvents + "CREATE TYPE k AS (a int)", "ALTER TYPE k ADD ATTRIBUTE b int",
			"INSERT INTO e SELECT $1, ROW(r.*) FROM json_populate_record(NULL::k, '{}') r", []any{noon}, "12:00 (,)"},
		{oldEvents + "CREATE TYPE k AS (a int, b int); CREATE TABLE c AS SELECT (1, 2)::k v",
			"ALTER TYPE k RENAME ATTRIBUTE a TO z; ALTER TYPE k RENAME ATTRIBUTE b TO a",
			"INSERT INTO e SELECT $1, (v).a FROM c", []any{noon}, "12:00 2"},
	} {
		alter := func(sql string) { f.in("a", "BEGIN; SET LOCAL search_path = @, common;"+sql+"; COMMIT") }
		for name, send := range ways {
			alter(c.before)
			for range 2 {
				f.ok(send(ctx, m.DB(), c.sql, c.args...))
			}
			alter("TRUNCATE e, writes;" + c.change)
			if err := send(ctx, m.DB(), c.sql, c.args...); err != nil {
				t.Fatalf("%s, after %s: %v", name, c.change, err)
			}
			if got := f.takeEvent(ctx, m); got != c.want {
				t.Errorf("%s, after %s: got %s, want %s", name, c.change, got, c.want)
			}
			equal(t, f.value(ctx, m, "SELECT count(*) FROM writes"), "2")
			alter("DROP TABLE IF EXISTS e, c, common.e; DROP TYPE IF EXISTS k, was;" +
				"DROP FUNCTION IF EXISTS put(timestamp), put(timestamptz)")
		}
	}
}

func TestAStatementThatWaitsForAMigrationHasItsNewTypes(t *testing.T) {
	f := newFleet(t)
	f.Exec("ALTER DATABASE " + f.Name + " SET timezone = 'UTC'")
	m := f.open(history(1).then(oldEvents), poolOf(1))
	for name, send := range ways {
		f.create(m, name)
		ctx := f.as(m, name)
		f.ok(send(ctx, m.DB(), addEvent, noon, "hi"))
		migration := f.Begin("SET LOCAL search_path = " + f.schema(name) +
			"; DELETE FROM e; ALTER TABLE e ALTER at TYPE timestamptz")
		result := background(t, func() error { return send(ctx, m.DB(), addEvent, noon, "hi") })
		f.Await("SELECT count(*) = 1 FROM pg_stat_activity " +
			"WHERE datname = current_database() AND wait_event = 'relation'")
		f.ok(migration.Commit(ctx))
		f.ok(result())
		equal(t, f.takeEvent(ctx, m), "07:00 hi")
	}
}

func TestAFunctionThatIsReplacedDuringATransactionFailsNoBatch(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then("CREATE FUNCTION f(int) RETURNS int RETURN 1;"), poolOf(1))
	f.create(m, "a")
	ctx := f.as(m, "a")
	f.ok(pgx.BeginFunc(ctx, m.DB(), func(tx pgx.Tx) error {
		f.ok(tx.SendBatch(ctx, between("SELECT f($1)", []any{1})).Close())
		f.in("a", "DROP FUNCTION @.f; CREATE FUNCTION @.f(int) RETURNS text RETURN 'new'")
		var answer string
		batch := between("SELECT f($1)", []any{1})
		batch.QueuedQueries[1].QueryRow(func(row pgx.Row) error { return row.Scan(&answer) })
		f.ok(tx.SendBatch(ctx, batch).Close())
		equal(t, answer, "new")
		return nil
	}))
}

func TestStatementsArePreparedOnceAndNotForATenantsSuccessor(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(1))
	const plans = "SELECT max(generic_plans + custom_plans) FROM pg_prepared_statements " +
		"WHERE statement LIKE '%applied WHERE%' AND statement NOT LIKE '%pg_prepared%'"
	for _, times := range []int{3, 9} {
		f.create(m, "a")
		ctx := f.as(m, "a")
		for range times {
			equal(t, f.value(ctx, m, "SELECT count(*) FROM applied WHERE v > $1", 0), "1")
		}
		equal(t, f.value(ctx, m, plans), fmt.Sprint(times))
		f.ok(second(m.DB().Exec(ctx, "INSERT INTO applied VALUES (2)")))
		f.ok(m.Tenants().Delete(f.ctx, "a"))
	}
}

func TestABackendHoldsOnlyItsShareOfTenantsAndPlans(t *testing.T) {
	f := newFleet(t)
	// Each tenant's tables weigh about a fifth of the limit.
	wide := "-- +goose StatementBegin\nDO $$ BEGIN FOR i IN 1..2 LOOP EXECUTE format('CREATE TABLE w%s (%s)', i, " +
		"(SELECT string_agg('c' || n || ' int', ',') FROM generate_series(1, 1500) n)); END LOOP; END $$;\n" +
		"-- +goose StatementEnd"
	small := func(c *tenantmig.Config) { c.BackendMemoryMB = 20 }
	ids := tenants(6)
	f.seed(history(1).then(wide), ids...)
	backends := func(m *tenantmig.Migrator) int {
		seen := map[string]bool{}
		for range 3 {
			for _, id := range ids {
				const pid = "SELECT max(pg_backend_pid()) FROM applied, (SELECT count(*) FROM w1, w2) w"
				seen[f.value(f.as(m, id), m, pid)] = true
			}
		}
		return len(seen)
	}
	equal(t, backends(f.open(history(1).then(wide))), 1)
	spread := f.open(history(1).then(wide), small)
	if n := backends(spread); n < 2 || n > len(ids)+1 {
		t.Errorf("a pool with room went through %d backends", n)
	}
	alone := f.open(history(1).then(wide), small, poolOf(1))
	if n := backends(alone); n < 3 || n > 6 {
		t.Errorf("a pool of one went through %d backends", n)
	}
	ctx := f.as(alone, ids[0])
	for i := range 2600 {
		f.value(ctx, alone, fmt.Sprint("SELECT $1::int + ", i), 1)
	}
	equal(t, f.value(ctx, alone, "SELECT count(*) BETWEEN 100 AND 2550 FROM pg_prepared_statements"), "true")
}
