package integration

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tenantmig/tenantmig"
)

// bothWays runs a test on one backend, reached directly and through PgBouncer.
func bothWays(t *testing.T, test func(f *fleet, way option)) {
	t.Parallel()
	for _, name := range []string{"directly", "PgBouncer"} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			way := poolOf(1)
			if name == "PgBouncer" {
				url := f.PgBouncer("transaction", 1)
				way = func(c *tenantmig.Config) { c.DatabaseURL, c.DirectURL = url, f.URL }
			}
			test(f, way)
		})
	}
}

func withPool(change func(*pgxpool.Config)) option {
	return func(c *tenantmig.Config) {
		before := c.ConfigurePool
		c.ConfigurePool = func(p *pgxpool.Config) {
			if before != nil {
				before(p)
			}
			change(p)
		}
	}
}

const runner = "-- +goose StatementBegin\n" +
	"CREATE FUNCTION run(sql text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; END';\n" +
	"-- +goose StatementEnd"

const sessionState = `concat_ws(' ', current_user, current_setting('TimeZone'), current_setting('work_mem'),
	current_setting('transaction_read_only'), current_setting('transaction_isolation'),
	'[' || coalesce(current_setting('app.user', true), '') || ']',
	(SELECT count(*) FROM pg_cursors WHERE is_holdable), (SELECT count(*) FROM pg_listening_channels()),
	(SELECT count(*) FROM pg_prepared_statements WHERE from_sql), to_regclass('pg_temp.scratch'),
	(SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'))`

func TestNothingThatATenantLeavesReachesTheNext(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		f.Admin("GRANT pg_read_all_data TO " + f.Name)
		m := f.open(history(1).then(runner), way)
		f.create(m, "a", "b")
		a, b := f.as(m, "a"), f.as(m, "b")
		clean := f.value(b, m, sessionState)
		for i, sql := range []string{
			"PREPARE p AS SELECT 'secret'",
			"SET TimeZone = 'Asia/Tokyo'", "SET work_mem = '77MB'", "SET ROLE pg_read_all_data",
			"SET default_transaction_read_only = on", "SET default_transaction_isolation = serializable",
			"SELECT set_config('app.user', 'ann', false)", "SET client_encoding = 'LATIN1'",
			"DECLARE c CURSOR WITH HOLD FOR SELECT v, now()::timestamp without time zone FROM applied",
			"LISTEN news", "CREATE TEMP TABLE scratch ()", "SELECT pg_advisory_lock(7)",
			"INSERT INTO writes DEFAULT VALUES", "DEALLOCATE ALL",
		} {
			for _, leave := range []func() error{
				func() error { return second(m.DB().Exec(a, "DO $do$ BEGIN EXECUTE $x$"+sql+"$x$; END $do$")) },
				func() error { return second(m.DB().Exec(a, "SELECT run($1), $2::int", sql, i)) },
			} {
				f.ok(leave())
				// A rollback must not bring back what the reset took away.
				tx := must(m.DB().Begin(b))
				f.ok(tx.Rollback(b))
				if got := f.value(b, m, sessionState); got != clean {
					f.t.Errorf("after %s, the next tenant has %s, want %s", sql, got, clean)
				}
				equal(f.t, f.value(b, m, "SELECT length($1::text)", "é"), "1")
				f.fails(second(m.DB().Exec(b, "SELECT lastval()")), nil, "55000")
			}
		}
		f.ok(second(m.DB().Exec(a, "SELECT set_config('app.user', 'ann', false)")))
		var user string
		f.ok(m.GlobalDB().QueryRow(a, "SELECT current_setting('app.user')").Scan(&user))
		equal(f.t, user, "")
	})
}

func TestAResetKeepsWhatAfterConnectSet(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		f.Exec("CREATE FUNCTION public.inner_set() RETURNS text RETURN set_config('app.deep', 'down', false);" +
			"CREATE FUNCTION public.set_up() RETURNS text RETURN public.inner_set()")
		var calls atomic.Int32
		m := f.open(history(1), way, withPool(func(p *pgxpool.Config) {
			p.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
				calls.Add(1)
				_, err := conn.Exec(ctx, "SET work_mem = '9MB'; SET app.region = 'eu'; SELECT public.set_up()")
				if err == nil {
					_, err = conn.Exec(ctx, "SELECT set_config($1, $2, false)", "app.bound", "yes")
				}
				return err
			}
		}))
		f.create(m, "a", "b")
		a, b := f.as(m, "a"), f.as(m, "b")
		const settings = "SELECT string_agg(current_setting(name), ' ') " +
			"FROM unnest(ARRAY['work_mem', 'app.region', 'app.deep', 'app.bound']) name"
		equal(f.t, f.value(a, m, settings), "9MB eu down yes")
		before := calls.Load()
		for range 20 {
			f.value(a, m, "SELECT set_config('app.region', 'us', false) || set_config('work_mem', '1MB', false)")
			equal(f.t, f.value(b, m, settings), "9MB eu down yes")
		}
		if n := calls.Load() - before; n > 5 {
			f.t.Errorf("the hook ran %d more times", n)
		}
	})
}

type userKey struct{}

func TestHooksThatCannotBeReadAreRunAgain(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE TABLE public.settings AS SELECT 'app' || '.listed' AS name, 'kept' AS value")
	m := f.open(history(1), poolOf(1), withPool(func(p *pgxpool.Config) {
		p.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "SELECT set_config(name, value, false) FROM public.settings")
			if err == nil {
				_, err = conn.Prepare(ctx, "answer", "SELECT 42")
			}
			return err
		}
		p.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			if user, ok := ctx.Value(userKey{}).(string); ok {
				return true, second(conn.Exec(ctx, "SELECT set_config('app.user', $1, false)", user))
			}
			return true, nil
		}
	}))
	f.create(m, "a", "b")
	const settings = "SELECT current_setting('app.listed') || ' ' || current_setting('app.user', true)"
	for _, id := range []string{"a", "b", "a"} {
		equal(t, f.value(context.WithValue(f.as(m, id), userKey{}, id), m, settings), "kept "+id)
	}
	f.ok(m.DB().Ping(context.WithValue(f.as(m, "a"), userKey{}, "a")))
	equal(t, f.value(f.as(m, "b"), m, settings), "kept ")
	var answer int
	f.ok(m.DB().QueryRow(f.as(m, "b"), "answer").Scan(&answer))
	equal(t, answer, 42)
}

// A plan would have the first tenant's ID folded into it.
func TestSharedTablesShareNoPlan(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then(`
CREATE FUNCTION me() RETURNS text IMMUTABLE RETURN current_setting('app.current_tenant_id');
CREATE TABLE notes (tenant_id text NOT NULL DEFAULT current_setting('app.current_tenant_id'));
ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON notes USING (tenant_id = current_setting('app.current_tenant_id'));`), poolOf(1))
	for _, id := range []string{"a", "b"} {
		f.ok(second(m.Tenants().Create(f.ctx, id, inSharedTables)))
		for range 8 {
			equal(t, f.value(f.as(m, id), m, "SELECT me()"), id)
		}
	}
}

// tracer records the queries of contexts that have a recordKey.
type tracer struct{}

type recordKey struct{}

func (tracer) note(ctx context.Context, format string, args ...any) context.Context {
	if record, ok := ctx.Value(recordKey{}).(*strings.Builder); ok {
		fmt.Fprintf(record, format, args...)
	}
	return ctx
}

func (r tracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, d pgx.TraceQueryStartData) context.Context {
	return r.note(ctx, "%s %v: ", d.SQL, d.Args)
}

func (r tracer) TraceQueryEnd(ctx context.Context, _ *pgx.Conn, d pgx.TraceQueryEndData) {
	r.note(ctx, "%s %t\n", d.CommandTag, d.Err == nil)
}

func (r tracer) TraceBatchStart(ctx context.Context, _ *pgx.Conn, d pgx.TraceBatchStartData) context.Context {
	return r.note(ctx, "batch of %d\n", d.Batch.Len())
}

func (r tracer) TraceBatchQuery(ctx context.Context, _ *pgx.Conn, d pgx.TraceBatchQueryData) {
	r.note(ctx, "%s %v: %s\n", d.SQL, d.Args, d.CommandTag)
}

func (r tracer) TraceBatchEnd(ctx context.Context, _ *pgx.Conn, d pgx.TraceBatchEndData) {
	r.note(ctx, "end %v\n", d.Err)
}

func TestATracerSeesWhatItWouldOnAPlainPool(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		traced := func(p *pgxpool.Config) { p.ConnConfig.Tracer = tracer{} }
		m := f.open(history(1), way, withPool(traced))
		f.create(m, "a")
		config := must(pgxpool.ParseConfig(f.URL + "&search_path=" + strings.Trim(f.schema("a"), `"`)))
		traced(config)
		plain := must(pgxpool.NewWithConfig(f.ctx, config))
		defer plain.Close()
		type pool interface {
			dbtx
			Begin(context.Context) (pgx.Tx, error)
		}
		work := func(db pool) string {
			var record strings.Builder
			ctx := context.WithValue(f.as(m, "a"), recordKey{}, &record)
			statements := func(db dbtx) {
				f.ok(db.QueryRow(ctx, "SELECT v FROM applied WHERE v = $1", 1).Scan(new(int)))
				f.ok(second(db.Exec(ctx, "INSERT INTO writes (token) VALUES ($1)", "x")))
				f.ok(second(db.Exec(ctx, "SELECT 1; SELECT 2")))
				batch := &pgx.Batch{}
				batch.Queue("SELECT $1::int", 1)
				batch.Queue("SELECT 2")
				f.ok(db.SendBatch(ctx, batch).Close())
			}
			for range 2 {
				statements(db)
				f.ok(pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { statements(tx); return nil }))
				f.fails(second(db.Exec(ctx, "SELECT 1 / $1", 0)), nil, "22012")
			}
			return record.String()
		}
		equal(f.t, work(m.DB()), work(plain))
	})
}

func TestBatchesAndTransactionsWorkAsOnAPlainPool(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		m := f.open(history(1), way)
		f.create(m, "a")
		ctx, db := f.as(m, "a"), m.DB()
		const insert = "INSERT INTO applied VALUES ($1)"
		applied := func() string { return f.value(ctx, m, "SELECT array_agg(v ORDER BY v) FROM applied") }

		batch := &pgx.Batch{}
		batch.Queue("CREATE TEMP TABLE scratch (n int)")
		batch.Queue("INSERT INTO scratch VALUES ($1)", 2)
		batch.Queue("INSERT INTO applied TABLE scratch")
		f.ok(db.SendBatch(ctx, batch).Close())
		for _, first := range []string{"SELECT 1", "SET LOCAL work_mem = '1MB'"} {
			for _, bad := range []any{"x", 1e100, struct{}{}} {
				batch = &pgx.Batch{}
				batch.Queue(first)
				batch.Queue(insert, 9)
				batch.Queue(insert, bad)
				f.fails(db.SendBatch(ctx, batch).Close(), nil)
			}
		}
		f.ok(db.SendBatch(ctx, &pgx.Batch{}).Close())
		equal(f.t, applied(), "{1,2}")

		batch = &pgx.Batch{}
		batch.BeginTx(pgx.TxOptions{IsoLevel: pgx.Serializable})
		batch.Queue(insert, 3)
		results := db.SendBatch(ctx, batch)
		f.ok(results.Close())
		tx := results.Tx()
		equal(f.t, fmt.Sprint(must(tx.Prepare(ctx, "add", insert)).ParamOIDs), "[23]")
		f.ok(second(tx.Exec(ctx, "add", 4)))
		rows := must(tx.Query(ctx, "TABLE applied"))
		f.fails(second(tx.Exec(ctx, "SELECT 1")), nil, "conn busy")
		rows.Close()
		objects := tx.LargeObjects()
		f.ok(objects.Unlink(ctx, must(objects.Create(ctx, 0))))
		f.ok(tx.Commit(ctx))
		f.fails(second(objects.Create(ctx, 0)), pgx.ErrTxClosed)
		equal(f.t, applied(), "{1,2,3,4}")

		// A bad argument to a prepared statement fails the transaction, as it would without the check's savepoint.
		tx = must(db.Begin(ctx))
		f.fails(second(tx.Exec(ctx, insert, "x")), nil, "22P02")
		f.fails(tx.Commit(ctx), pgx.ErrTxCommitRollback)

		// More than the sockets hold, in both directions.
		batch = &pgx.Batch{}
		for range 300 {
			batch.Queue("SELECT $1::text", strings.Repeat("x", 50_000))
		}
		f.ok(db.SendBatch(ctx, batch).Close())
	})
}

func TestACancelledQueryStopsOnTheServerAndIsNotSafeToRetry(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1))
	f.create(m, "a")
	ctx, cancel := context.WithCancel(f.as(m, "a"))
	result := background(t, func() error { return second(m.DB().Exec(ctx, "SELECT pg_sleep($1)", 3600)) })
	f.awaitSleepers(1)
	cancel()
	f.fails(result(), context.Canceled)
	equal(t, pgconn.SafeToRetry(result()), false)
	f.awaitSleepers(0)
}

func TestResultsThatOutliveTheirTransactionLeaveTheNextTenantAlone(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(1))
	f.create(m, "a", "b")
	a, b := f.as(m, "a"), f.as(m, "b")
	for _, first := range []string{"SELECT 1", "SELECT 1 / (v - 1) FROM applied", "SET LOCAL work_mem = '1MB'"} {
		batch := &pgx.Batch{}
		batch.Queue(first)
		batch.Queue("INSERT INTO writes (token) VALUES ('a')")
		mine := must(m.DB().Begin(a))
		results := mine.SendBatch(a, batch)
		_, _ = results.Exec()
		f.fails(mine.Commit(a), nil, "conn busy")

		next := must(m.DB().Begin(b))
		rows := must(next.Query(b, "SELECT generate_series(1, 3)"))
		f.fails(results.Close(), nil)
		equal(t, fmt.Sprint(must(pgx.CollectRows(rows, pgx.RowTo[int]))), "[1 2 3]")
		f.ok(next.Commit(b))
		equal(t, f.value(a, m, "SELECT count(*) FROM writes")+f.value(b, m, "SELECT count(*) FROM writes"), "00")
	}
}

func TestSettingsThatAHookNamesAtRunTimeAreKept(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		m := f.open(history(1), way, withPool(func(p *pgxpool.Config) {
			p.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
				return second(conn.Exec(ctx, "SELECT set_config('app' || '.region', 'eu', false)"))
			}
		}))
		f.create(m, "a", "b")
		for _, id := range []string{"a", "b", "a"} {
			ctx := f.as(m, id)
			equal(f.t, f.value(ctx, m, "SELECT current_setting('app.region') || v FROM applied"), "eu1")
			f.ok(pgx.BeginFunc(ctx, m.DB(), func(tx pgx.Tx) error {
				return second(tx.Exec(ctx, "SELECT set_config('app.region', 'us', false)"))
			}))
		}
	})
}

func TestAHookMayDiscardEverything(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(3), withPool(func(p *pgxpool.Config) {
		p.AfterRelease = func(conn *pgx.Conn) bool {
			// The registry's connections use pgx's own cache, which does not survive this on any pool.
			isOurs := strings.HasPrefix(conn.PgConn().ParameterStatus("application_name"), "tenantmig")
			return isOurs || second(conn.Exec(f.ctx, "DISCARD ALL")) == nil
		}
	}))
	f.create(m, "a")
	ctx := f.as(m, "a")
	f.ok(each(tenants(30), 3, func(string) error { return second(m.DB().Exec(ctx, "SELECT pg_sleep($1)", 0.01)) }))
}

func TestATransactionMayChooseItsIsolationAndLockBeforeItsSnapshot(t *testing.T) {
	bothWays(t, func(f *fleet, way option) {
		m := f.open(history(1), way)
		f.create(m, "a")
		ctx := f.as(m, "a")
		tx := must(m.DB().Begin(ctx))
		defer tx.Rollback(ctx)
		f.in("a", "INSERT INTO @.applied VALUES (2)")
		f.ok(second(tx.Exec(ctx, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")))
		f.in("a", "INSERT INTO @.applied VALUES (3)")
		f.ok(second(tx.Exec(ctx, "LOCK applied IN SHARE MODE")))
		var seen string
		f.ok(tx.QueryRow(ctx, "SELECT current_setting('transaction_isolation') || max(v) FROM applied").Scan(&seen))
		equal(f.t, seen, "repeatable read3")
		f.fails(second(tx.Exec(ctx, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")), nil, "25001")
	})
}
