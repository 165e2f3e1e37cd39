package integration

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/instance"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// hangOnce hangs the first attempt for good, and lets any later one through.
const hangOnce = "SELECT pg_sleep(CASE nextval('public.gate') WHEN 1 THEN 3600 ELSE 0 END);"

func (f *fleet) awaitHang() {
	f.t.Helper()
	f.Await("SELECT EXISTS (SELECT FROM pg_stat_activity " +
		"WHERE datname = current_database() AND wait_event = 'PgSleep')")
}

const sessions = " FROM pg_stat_activity " +
	"WHERE datname = current_database() AND application_name LIKE 'tenantmig session%'"

func (f *fleet) awaitNoLocks() {
	f.t.Helper()
	f.Await("SELECT NOT EXISTS (SELECT FROM pg_locks l JOIN pg_database d ON d.oid = database " +
		"WHERE locktype = 'advisory' AND datname = current_database())")
}

func TestAnotherInstanceFinishesAfterAKillDuringALongStatement(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	next := history(2).then(hangOnce).then("")
	// With these timeouts, only the server's check of its client can free the lock.
	victim := f.start(next, instance.Spec{FreezeTimeout: time.Hour})
	f.call(victim, "acme", "/version")
	f.awaitHang()
	var events recorder
	m := f.open(next, events.hook)
	answer := background(t, func() string { return get(m, "acme") })
	f.ok(victim.Kill())
	killed := time.Now()
	equal(t, answer(), "200 4")
	t.Logf("served %s after the kill", time.Since(killed))
	f.at(4, "acme")
	events.await(t, tenantmig.EventTakeover, 1)
}

func TestAKillAtAnyStepAppliesNothingTwice(t *testing.T) {
	// Each packet is one step of an attempt. The process dies as the step's reply is lost.
	for _, step := range []string{
		"tenant_claim",
		"INSERT INTO \"global\".tenant_set",
		"VALUES (2)",
		"VALUES (3)",
		"CONCURRENTLY",
		"VALUES (4)",
	} {
		t.Run(step, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			next := history(2).with("3_index.sql", noTx+"INSERT INTO applied VALUES (3);\n"+
				"CREATE INDEX CONCURRENTLY ON writes (token);").then("")
			proxy := f.Proxy()
			victim := f.start(next, instance.Spec{DatabaseURL: proxy.URL})
			reached := proxy.SilenceAfter(step)
			f.call(victim, "acme", "/version")
			f.eventually("the step", reached.Load)
			f.ok(victim.Kill())
			proxy.SetDown(true)
			equal(t, get(f.open(next), "acme"), "200 4")
			f.at(4, "acme")
			equal(t, f.indexes("acme"), "writes_pkey,writes_token_idx")
		})
	}
}

func TestAFrozenHolderLosesItsLockAndCommitsNothing(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	next := history(1).then(hangOnce).then("")
	frozen := f.start(next, instance.Spec{FreezeTimeout: 3 * time.Second})
	late := f.call(frozen, "acme", "/version")
	f.awaitHang()
	frozen.Freeze()
	start := time.Now()
	equal(t, get(f.open(next), "acme"), "200 3")
	t.Logf("served %s after the freeze", time.Since(start))
	frozen.Thaw()
	equal(t, late(), "200 3")
	f.at(3, "acme")
}

func TestASilentConnectionLosesItsLockUnaided(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	proxy := f.Proxy()
	m := f.open(history(1).then(waitAtGate).then(""), func(c *tenantmig.Config) {
		c.DatabaseURL = proxy.URL
		c.FreezeTimeout = 2 * time.Second
	})
	answer := background(t, func() string { return get(m, "acme") })
	f.awaitGate(1)
	// The instance itself stays in touch, so nobody will end the session for it.
	proxy.Silence("tenantmig session")
	f.openGate()
	equal(t, answer(), "200 3")
	f.at(3, "acme")
}

func TestAClaimThatWasTakenOverCommitsNothing(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	// Giving up the lock is what a pooler that strands it comes to.
	next := history(1).then("DO 'BEGIN PERFORM pg_advisory_unlock_all(); END';\n" + waitAtGate)
	a := f.open(next)
	b := f.open(next)
	first := background(t, func() string { return get(a, "acme") })
	f.awaitGate(1)
	other := background(t, func() string { return get(b, "acme") })
	f.awaitGate(2)
	f.openGate()
	equal(t, first()+", "+other(), "200 2, 200 2")
	f.at(2, "acme")
}

func TestWorkResumesAfterABackendIsTerminated(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	var events recorder
	f.run(f.open(history(1).then(hangOnce), events.hook))
	f.awaitHang()
	f.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity " +
		"WHERE datname = current_database() AND application_name LIKE 'tenantmig%'")
	f.awaitAll(2)
	f.at(2, "acme")
	equal(t, len(events.of(tenantmig.EventFailed)), 0)
}

func TestWorkResumesAfterPostgreSQLRestarts(t *testing.T) {
	if testing.Short() {
		t.Skip("needs PostgreSQL")
	}
	t.Parallel()
	server := must(pgtest.Start(t.Context(), pgtest.Options{Private: true}))
	t.Cleanup(func() { _ = server.Close() })
	f := fleetOn(t, pgtest.NewOn(t, server))
	f.seed(history(1), tenants(5)...)
	var events recorder
	m := f.open(history(1).then(waitAtGate).then(""), events.hook)
	f.run(m)
	f.awaitGate(1)
	f.ok(server.Restart())
	f.openGate()
	f.awaitAll(3)
	f.at(3, tenants(5)...)
	equal(t, len(events.of(tenantmig.EventFailed)), 0)
	f.awaitGet(m, "t0000", "200 3")
}

func TestALostReplyToACommitAppliesNothingTwice(t *testing.T) {
	for _, file := range []string{"VALUES (2)", "VALUES (3)"} {
		t.Run(file, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			proxy := f.Proxy()
			m := f.open(history(3), func(c *tenantmig.Config) { c.DatabaseURL = proxy.URL })
			lost := proxy.LoseReplyTo(file)
			equal(t, get(m, "acme"), "200 3")
			equal(t, lost.Load(), true)
			f.at(3, "acme")
		})
	}
}

func TestDDLBacksOffFromALongQueryAndStatusNamesIt(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme", "other")
	long := f.Begin("SELECT FROM " + f.schema("acme") + ".writes")
	var events recorder
	impatient := func(c *tenantmig.Config) { c.LockTimeout = 300 * time.Millisecond }
	m := f.open(history(1).then("ALTER TABLE writes ADD COLUMN c int;"), events.hook, impatient)
	f.run(m)
	f.Await("SELECT count(*) > 0" + sessions + " AND wait_event_type = 'Lock'")
	f.in("acme", "INSERT INTO @.writes (token) VALUES ('queued behind the DDL, and gets through')")
	pid := fmt.Sprint(long.Conn().PgConn().PID())
	f.eventually("status to name the pid", func() bool {
		active := must(m.Fleet().Status(f.ctx)).Active
		return len(active) == 1 && active[0].ID == "acme" && fmt.Sprint(active[0].BlockedBy) == "["+pid+"]"
	})
	contains(t, events.await(t, tenantmig.EventRetry, 2)[1].Err.Error(), "lock timeout")
	f.Await("SELECT schema_version = 2 FROM global.tenant WHERE id = 'other'")
	f.ok(long.Rollback(f.ctx))
	f.awaitAll(2)
	f.at(2, "acme", "other")
}

func TestAFileBacksOffWhateverTheServersTimeoutAllows(t *testing.T) {
	const alter = "SET LOCAL lock_timeout = 0;\nALTER TABLE applied ADD c int;\nALTER TABLE writes ADD c int;\n"
	for name, text := range map[string]string{
		"a file":  up + alter,
		"a block": noTx + "BEGIN;\n" + alter + "COMMIT;\nSELECT 1;",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			f.Begin("SELECT FROM " + f.schema("acme") + ".writes")
			var events recorder
			impatient := func(c *tenantmig.Config) { c.LockTimeout = 200 * time.Millisecond }
			f.run(f.open(history(1).with("2_step.sql", text), events.hook, impatient))
			contains(t, events.await(t, tenantmig.EventRetry, 1)[0].Err.Error(),
				"longer than its lock timeout", "blocked by pid")
		})
	}
}

func TestAFileThatRunsPastItsTimeoutIsCancelled(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	short := func(c *tenantmig.Config) { c.MigrationTimeout = 500 * time.Millisecond }
	// No one statement is too slow, and the file lifts the server's own bound.
	slow := "SET LOCAL statement_timeout = 0;\nSELECT pg_sleep(0.3);\nSELECT pg_sleep(0.3);\nSELECT pg_sleep(0.4);"
	f.fails(second(f.open(history(1).then(slow), short).Ensure(f.ctx, "acme")),
		tenantmig.ErrMigrationFailed, "2_step.sql", "ran past its timeout of 500ms")
	equal(t, f.text("SELECT count(*)"+sessions+" AND state <> 'idle'"), "0")
	equal(t, f.text("SELECT array_agg(v) FROM "+f.schema("acme")+".applied"), "{1}")
	equal(t, get(f.open(history(1).then("-- +tenantmig timeout 1m\nSELECT pg_sleep(0.7);"), short), "acme"), "200 2")
}

func goTx(version int64, run func(context.Context, *sql.Tx) error) option {
	return func(c *tenantmig.Config) {
		c.GoMigrations = append(c.GoMigrations, goose.NewGoMigration(version, &goose.GoFunc{RunTx: run}, nil))
	}
}

// goDB returns a Go migration that runs outside a transaction.
func goDB(version int64, run func(context.Context, *sql.DB) error) *goose.Migration {
	return goose.NewGoMigration(version, &goose.GoFunc{RunDB: run}, nil)
}

func TestAGoMigrationThatMisbehavesIsRolledBack(t *testing.T) {
	stuck := make(chan struct{})
	t.Cleanup(func() { close(stuck) })
	for says, misbehave := range map[string]func(context.Context, *sql.Tx) error{
		"panic: boom": func(context.Context, *sql.Tx) error { panic("boom") },
		"ran past its timeout": func(context.Context, *sql.Tx) error {
			<-stuck
			return nil
		},
		"was cancelled": func(ctx context.Context, tx *sql.Tx) error {
			return second(tx.ExecContext(ctx, "SELECT pg_sleep(3600)"))
		},
		"tenantmig commits": func(_ context.Context, tx *sql.Tx) error { return tx.Commit() },
		"changed the search path": func(_ context.Context, tx *sql.Tx) error {
			return second(tx.Exec("SET search_path = public; CREATE TABLE stray ()"))
		},
	} {
		t.Run(says, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			short := func(c *tenantmig.Config) { c.MigrationTimeout = 2 * time.Second }
			m := f.open(history(1), short, goTx(2, func(ctx context.Context, tx *sql.Tx) error {
				must(tx.Exec("INSERT INTO applied VALUES (2)"))
				return misbehave(ctx, tx)
			}))
			f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "2.go", says)
			equal(t, f.text("SELECT array_agg(v)::text || to_regclass('public.stray')::text IS NULL AND count(*) = 1 "+
				"FROM "+f.schema("acme")+".applied"), "true")
			f.awaitNoLocks()
		})
	}
}

func TestTheHistoryWinsOverTheRegistry(t *testing.T) {
	f := newFleet(t)
	f.seed(history(2), "ahead", "restored", "restored-too", "unvisited", "edited")
	f.ok(second(f.stockGoose(f.schema("ahead"), history(3)).Up(f.ctx)))
	f.ok(second(f.stockGoose(f.schema("restored"), history(2)).Down(f.ctx)))
	f.ok(second(f.stockGoose(f.schema("restored-too"), history(2)).Down(f.ctx)))
	f.Exec("UPDATE global.tenant SET schema_version = 0, state = 'Pending' WHERE id = 'edited'")

	old := f.open(history(2))
	equal(t, get(old, "edited"), "200 2")
	equal(t, get(old, "restored-too"), "200 2")
	m := f.open(history(4))
	equal(t, get(m, "ahead")+get(m, "restored"), "200 4200 4")
	f.at(4, "ahead", "restored")

	equal(t, get(old, "unvisited"), "200 2")
	f.Await("SELECT bool_and(checked <> '') FROM global.tenant_server")
	f.ok(second(f.stockGoose(f.schema("unvisited"), history(2)).Down(f.ctx)))
	equal(t, fmt.Sprint(must(f.connect(nil).Fleet().Repair(f.ctx)).Mended), "[unvisited]")
	f.awaitGet(old, "unvisited", "200 2")
	f.at(2, "restored-too", "unvisited", "edited")
}

func TestAMissingSchemaIsAnErrorAndIsNotCreatedAgain(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "gone")
	f.Exec("CREATE SCHEMA extensions; CREATE TABLE extensions.applied (v int)")
	old := f.open(history(1))
	ctx := f.as(old, "gone")
	schema := f.schema("gone")
	f.Exec("ALTER SCHEMA " + schema + " RENAME TO backup")

	f.fails(second(old.DB().Exec(ctx, "INSERT INTO applied VALUES (0)")), tenantmig.ErrUnavailable)
	f.fails(second(old.DB().Exec(ctx, "INSERT INTO applied VALUES (0); SELECT 1")), tenantmig.ErrUnavailable)
	f.fails(second(old.DB().Begin(ctx)), tenantmig.ErrUnavailable)
	m := f.open(history(2))
	f.fails(second(m.Ensure(f.ctx, "gone")), tenantmig.ErrMigrationFailed, "is missing", "repair")
	f.fails(second(m.Tenants().Create(f.ctx, "gone")), tenantmig.ErrMigrationFailed)
	contains(t, fmt.Sprint(must(m.Fleet().Repair(f.ctx)).Problems), "gone", "is missing")
	equal(t, f.text("SELECT count(*) FROM extensions.applied")+f.text("SELECT to_regnamespace($1)", schema), "0")

	f.Exec("ALTER SCHEMA backup RENAME TO " + schema)
	equal(t, len(must(m.Fleet().Repair(f.ctx)).Problems), 0)
	equal(t, get(m, "gone"), "200 2")
}

func TestTheNextTenantSeesNothingThatAMigrationLeft(t *testing.T) {
	f := newFleet(t)
	f.Admin(fmt.Sprintf("CREATE ROLE %s_other; GRANT %[1]s_other TO %[1]s", f.Name))
	t.Cleanup(func() { f.Admin("DROP ROLE " + f.Name + "_other") })
	f.seed(history(1), tenants(4)...)
	look := `INSERT INTO writes (token) SELECT concat_ws(' ', current_user = session_user,
		current_setting('work_mem') <> '77kB',
		to_regclass('pg_temp.litter') IS NULL, NOT EXISTS (SELECT FROM pg_prepared_statements),
		(SELECT count(*) FROM pg_listening_channels()) = 0);` + "\n"
	litter := "CREATE TEMP TABLE litter ();\nSET work_mem = '77kB';\nPREPARE p AS SELECT 1;\nLISTEN c;\n" +
		"SET ROLE " + f.Name + "_other;\nSET search_path = public;"
	next := history(1).then(look+litter).with("3_bare.sql", noTx+"INSERT INTO applied VALUES (3);\n"+look+litter)
	f.ok(second(f.open(next).Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 1})))
	equal(t, f.text("SELECT count(DISTINCT claimed_pid) < 4 FROM global.tenant"), "true")
	for _, id := range tenants(4) {
		equal(t, f.text("SELECT string_agg(token, ', ') FROM "+f.schema(id)+".writes"), "t t t t t, t t t t t")
	}
}

func TestThePoolHookStillAppliesAfterAReset(t *testing.T) {
	f := newFleet(t)
	next := history(1).then("INSERT INTO writes (token) VALUES (current_setting('app.hooked'));")
	m := f.open(next, func(c *tenantmig.Config) {
		c.ConfigurePool = func(pool *pgxpool.Config) {
			pool.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
				return second(conn.Exec(ctx, "SET app.hooked = 'yes'"))
			}
		}
	})
	for _, id := range tenants(2) {
		f.create(m, id)
		equal(t, f.value(f.as(m, id), m, "SELECT token || current_setting('app.hooked') FROM writes"), "yesyes")
	}
}

func TestSIGTERMLetsARunningFileFinish(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	p := f.start(history(1).then(waitAtGate).then(""), instance.Spec{Run: true, ShutdownGrace: time.Hour})
	f.awaitGate(1)
	ended := background(t, p.Terminate)
	f.eventually("Close to begin", func() bool {
		status, _ := p.Call(f.ctx, "nobody", "/version")
		return status == 503
	})
	f.openGate()
	f.ok(ended())
	f.at(2, "acme")
}

func TestSIGTERMCancelsAfterTheGraceAndReleasesTheClaim(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	p := f.start(history(1).then(waitAtGate), instance.Spec{Run: true, ShutdownGrace: 100 * time.Millisecond})
	f.awaitGate(1)
	f.ok(p.Terminate())
	f.at(1, "acme")
	f.awaitNoLocks()
	equal(t, f.text("SELECT count(*) FROM global.tenant_instance"), "0")
}

func TestPgBouncerNeedsADirectURL(t *testing.T) {
	f := newFleet(t)
	pooled := f.PgBouncer("transaction", 2)
	f.fails(f.openError(history(1), func(c *tenantmig.Config) { c.DatabaseURL = pooled }),
		nil, "connection pooler", "Config.DirectURL")
	// Told to ignore our settings, it accepts the connection, and must still be found out.
	lenient := f.PgBouncer("transaction", 2, "ignore_startup_parameters = "+
		"idle_in_transaction_session_timeout,default_transaction_isolation,"+
		"idle_session_timeout,lock_timeout,statement_timeout,client_connection_check_interval")
	f.fails(f.openError(history(1), func(c *tenantmig.Config) { c.DatabaseURL = lenient }), nil, "connection pooler")
	equal(t, f.text("SELECT to_regnamespace('global')"), "")

	f.seed(history(1), tenants(4)...)
	m := f.open(history(3), func(c *tenantmig.Config) { c.DatabaseURL, c.DirectURL = pooled, f.URL })
	f.ok(each(tenants(4), 4, func(id string) error {
		if got := get(m, id); got != "200 3" {
			return fmt.Errorf("%s: %s", id, got)
		}
		return nil
	}))
	f.at(3, tenants(4)...)
}
