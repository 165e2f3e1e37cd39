package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jmoiron/sqlx"

	"github.com/tenantmig/tenantmig"
)

// dbtx is the interface that sqlc generates for pgx, with batches and copyfrom.
type dbtx interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

func poolOf(n int32) option {
	return func(c *tenantmig.Config) { c.ConfigurePool = func(p *pgxpool.Config) { p.MaxConns = n } }
}

func TestArgumentsBehaveAsOnAPlainPool(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then("CREATE TYPE mood AS ENUM ('ok', 'sad');\nCREATE DOMAIN score AS int;"), poolOf(1))
	f.create(m, "a", "b")
	plain := must(pgxpool.New(f.ctx, f.URL+"&search_path="+strings.Trim(f.schema("a"), `"`)))
	defer plain.Close()
	type mood string
	type doc struct {
		Name string `json:"name"`
	}
	moment := time.Date(2024, 2, 29, 23, 30, 0, 123456000, time.FixedZone("", -5*3600))
	for _, c := range []struct {
		as  string
		arg any
	}{
		{"jsonb", doc{"x"}}, {"jsonb", &doc{"y"}}, {"jsonb", []byte(`{"a": 1}`)}, {"json", map[string]int{"n": 1}},
		{"jsonb", `[1]`}, {"jsonb", true}, {"jsonb", []doc{{"z"}}},
		{"bytea", []byte{0, '\\', 255}}, {"bytea", []byte{}}, {"bytea", []byte(nil)},
		{"text", []byte("bytes")}, {"text", ""}, {"text", (*string)(nil)}, {"text", sql.NullString{}},
		{"int[]", []int{1, 2}}, {"text[]", []string{"a,b", `"`, "NULL"}}, {"text[]", []string{}},
		{"uuid", [16]byte{1}}, {"uuid[]", []string{"9b2f6c1e-4a57-4d0b-8f3a-2c6e1d7b9a40"}},
		{"mood", "ok"}, {"mood", mood("sad")}, {"mood[]", []string{"ok", "sad"}}, {"score", int16(3)},
		{"timestamptz", moment}, {"timestamp", moment}, {"date", moment}, {"interval", 90 * time.Minute},
		{"numeric", 0.1}, {"float8", 1e-300}, {"bool", true}, {"int8", uint8(7)},
		{"int4range", pgtype.Range[int32]{
			Lower: 1, LowerType: pgtype.Inclusive,
			Upper: 5, UpperType: pgtype.Exclusive,
			Valid: true,
		}},
	} {
		query := "SELECT coalesce($1::" + c.as + "::text, 'null')"
		var want string
		f.ok(plain.QueryRow(f.ctx, query, c.arg).Scan(&want))
		for _, id := range []string{"a", "b"} {
			ctx := f.as(m, id)
			f.ok(pgx.BeginFunc(ctx, m.DB(), func(tx pgx.Tx) error {
				var got string
				err := tx.QueryRow(ctx, query, c.arg).Scan(&got)
				equal(t, got, want)
				return err
			}))
			equal(t, f.value(ctx, m, query, c.arg), want)
		}
	}
	equal(t, f.value(f.as(m, "a"), m, "SELECT @n::int + @n", pgx.NamedArgs{"n": 2}), "4")
}

func TestAnErrorAtTheCommitReachesTheCaller(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then("ALTER TABLE writes ADD UNIQUE (token) INITIALLY DEFERRED;"), poolOf(1))
	f.create(m, "acme")
	ctx := f.as(m, "acme")
	id := 0
	const twice = "INSERT INTO writes (token) VALUES ('x'), ('x') RETURNING id"
	f.fails(second(m.DB().Exec(ctx, twice)), nil, "23505")
	f.fails(m.DB().QueryRow(ctx, twice).Scan(&id), nil, "23505")
	f.fails(m.DB().SQL().QueryRowContext(ctx, twice).Scan(&id), nil, "23505")
	f.fails(m.DB().QueryRow(ctx, "SELECT id FROM writes").Scan(&id), pgx.ErrNoRows)
}

func TestSQLThatWouldOutliveItsTransactionIsRefused(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(1))
	f.create(m, "a", "b")
	a := f.as(m, "a")
	b := f.as(m, "b")
	for _, sql := range []string{
		"SET search_path = public",
		"/* c */ begin",
		"SELECT 1; COMMIT; SELECT 2",
		"PREPARE p AS SELECT 1",
		"DECLARE c CURSOR WITH HOLD FOR SELECT 1",
	} {
		f.fails(second(m.DB().Exec(a, sql)), nil, "tenantmig:")
	}
	f.ok(second(m.DB().Exec(a, "CREATE PROCEDURE p(n int) LANGUAGE plpgsql AS "+
		"'BEGIN INSERT INTO applied VALUES (n); IF n > 2 THEN COMMIT; END IF; END'")))
	f.ok(second(m.DB().Exec(a, "CALL p($1)", 2)))
	f.fails(second(m.DB().Exec(a, "CALL p($1)", 3)), nil, "2D000")
	equal(t, f.value(a, m, "SELECT array_agg(v) FROM applied"), "{1,2}")
	f.ok(second(m.DB().Exec(a, "CREATE TEMP TABLE writes AS SELECT 'secret' AS token; "+
		"SELECT set_config('search_path', 'public', false)")))
	equal(t, f.value(b, m, "SELECT count(*) FROM writes"), "0")

	tx := must(m.DB().Begin(a))
	f.fails(second(tx.Exec(b, "SELECT 1")), nil, `tenant "a" was used with the context of tenant "b"`)
	f.ok(tx.Commit(a))
	f.fails(second(tx.Exec(a, "SELECT 1")), pgx.ErrTxClosed)
}

func TestTheSQLTwinRoutesByContext(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1))
	f.create(m, "a", "b")
	db := sqlx.NewDb(m.DB().SQL(), "pgx")
	f.ok(db.Ping())
	insert := must(db.PrepareNamed("INSERT INTO writes (token) VALUES (:token)"))
	type write struct {
		ID    int64
		Token string
		At    time.Time
		OK    bool
		Raw   []byte
		Score sql.NullFloat64
	}
	for _, id := range []string{"a", "b"} {
		ctx := f.as(m, id)
		f.ok(second(insert.ExecContext(ctx, write{Token: id})))
		tx := must(db.BeginTxx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable}))
		tx.MustExec("DELETE FROM writes")
		f.ok(tx.Rollback())
		var got []write
		f.ok(db.SelectContext(ctx, &got,
			`SELECT *, 'epoch'::timestamptz AS at, true AS ok, '\x00ff'::bytea AS raw, 1.5 AS score FROM writes`))
		w := got[0]
		equal(t, fmt.Sprintf("%d %s %d %t %x %g", len(got), w.Token, w.At.Unix(), w.OK, w.Raw, w.Score.Float64),
			"1 "+id+" 0 true 00ff 1.5")
	}
	f.fails(second(db.Exec("SELECT 1")), tenantmig.ErrNoTenant)
}

// A tenant only ever writes its own ID, so a row with another's, read or stored, is a leak.
func TestNoQueryEverReachesAnotherTenant(t *testing.T) {
	for _, through := range []string{"directly", "PgBouncer"} {
		t.Run(through, func(t *testing.T) {
			f := newFleet(t)
			base := history(1).then("CREATE TYPE mood AS ENUM ('ok');\nALTER TABLE writes ADD mood mood;")
			ids := []string{"v2", "v2-too", "v3", "v4"}
			f.seed(base, ids[:2]...)
			f.seed(base.then("ALTER TABLE writes ADD a int;"), ids[2])
			f.seed(base.then("ALTER TABLE writes ADD a int;").
				then("ALTER TABLE writes ALTER token TYPE varchar(50), ADD b mood;"), ids[3])
			m := f.open(base, poolOf(2), func(c *tenantmig.Config) {
				if through == "PgBouncer" {
					c.DatabaseURL, c.DirectURL = f.PgBouncer("transaction", 2), f.URL
				}
			})
			var workers sync.WaitGroup
			for seed := range uint64(4) {
				workers.Go(func() {
					random := rand.New(rand.NewPCG(seed, 1))
					for step := range 120 {
						id := ids[random.IntN(len(ids))]
						ctx := tenantmig.NewContext(f.ctx, tenantmig.Tenant{ID: id})
						if err := (&mischief{random, m, id}).act(ctx); err != nil {
							t.Errorf("seed %d, step %d, tenant %s: %v", seed, step, id, err)
							return
						}
					}
				})
			}
			workers.Wait()
			for _, id := range ids {
				equal(t, f.text("SELECT string_agg(DISTINCT token, ',') FROM "+f.schema(id)+".writes"), id)
			}
		})
	}
}

// mischief does one random thing as one tenant.
type mischief struct {
	*rand.Rand
	m  *tenantmig.Migrator
	id string
}

var errLeak = errors.New("saw another tenant's row")

func (x *mischief) act(ctx context.Context) (err error) {
	defer func() {
		if p := recover(); p != nil && p != "on purpose" {
			panic(p)
		}
	}()
	switch x.IntN(5) {
	case 0:
		short, cancel := context.WithTimeout(ctx, time.Duration(x.IntN(3000))*time.Microsecond)
		defer cancel()
		err := pgx.BeginFunc(short, x.m.DB(), func(tx pgx.Tx) error { return x.nest(short, tx, 0) })
		if errors.Is(err, errLeak) {
			return err
		}
		return nil
	case 1:
		return pgx.BeginFunc(ctx, x.m.DB(), func(tx pgx.Tx) error { return x.nest(ctx, tx, 0) })
	case 2:
		var others int
		err = x.m.DB().SQL().QueryRowContext(ctx, "SELECT count(*) FROM writes WHERE token <> $1", x.id).Scan(&others)
		if others > 0 {
			return errLeak
		}
		return err
	}
	return x.query(ctx, x.m.DB())
}

func (x *mischief) nest(ctx context.Context, tx pgx.Tx, depth int) error {
	if depth < 2 && x.IntN(2) == 0 {
		// A savepoint that fails and is rolled back.
		err := pgx.BeginFunc(ctx, tx, func(inner pgx.Tx) error {
			if err := x.nest(ctx, inner, depth+1); err != nil {
				return err
			}
			return second(inner.Exec(ctx, "SELECT 1/0"))
		})
		if !strings.Contains(err.Error(), "22012") {
			return err
		}
	}
	if x.IntN(10) == 0 {
		panic("on purpose")
	}
	return x.query(ctx, tx)
}

func (x *mischief) query(ctx context.Context, db dbtx) error {
	type mood string
	const insert, read = "INSERT INTO writes (token, mood) VALUES ($1, $2)", "SELECT * FROM writes"
	check := func(rows pgx.Rows) error {
		all, err := pgx.CollectRows(rows, pgx.RowToMap)
		for _, row := range all {
			if row["token"] != x.id {
				return errLeak
			}
		}
		return err
	}
	switch x.IntN(5) {
	case 0:
		return second(db.Exec(ctx, insert, x.id, mood("ok")))
	case 1:
		rows := pgx.CopyFromRows([][]any{{x.id, "ok"}})
		return second(db.CopyFrom(ctx, pgx.Identifier{"writes"}, []string{"token", "mood"}, rows))
	case 2:
		batch := &pgx.Batch{}
		batch.Queue(insert, x.id, mood("ok"))
		batch.Queue(read).Query(check)
		return db.SendBatch(ctx, batch).Close()
	case 3:
		return second(db.Exec(ctx, "CREATE TEMP TABLE IF NOT EXISTS scratch AS TABLE writes; "+
			"INSERT INTO writes (token) SELECT token FROM scratch LIMIT 1"))
	}
	rows, _ := db.Query(ctx, read)
	return check(rows)
}

func TestWithRolesPostgreSQLRefusesAnotherTenantsSchema(t *testing.T) {
	f := newFleet(t)
	withRoles := func(c *tenantmig.Config) { c.TenantRoles = true }
	f.fails(second(f.open(history(1), withRoles).Tenants().Create(f.ctx, "early")),
		tenantmig.ErrMigrationFailed, "CREATEROLE")
	f.grant("CREATEROLE")
	m := f.open(history(1).then("CREATE EXTENSION citext;\nCREATE TABLE later (id serial, name citext);"), withRoles)
	f.create(m, "a", "b")
	ctx := f.as(m, "a")
	f.ok(second(m.DB().Exec(ctx, "INSERT INTO later (name) VALUES ('x'::citext)")))
	for _, sql := range []string{
		"SELECT FROM " + f.schema("b") + ".writes",
		"SELECT FROM global.tenant",
		"DELETE FROM goose_db_version",
		"DROP TABLE later",
	} {
		f.fails(second(m.DB().Exec(ctx, sql)), nil, "42501")
	}
	role := f.schema("a")
	f.deleteAll(m)
	equal(t, f.text("SELECT to_regrole($1)", role), "")
}

// deleteAll deletes every tenant, and with them the roles and databases that would outlive the test's own.
func (f *fleet) deleteAll(m *tenantmig.Migrator) {
	f.t.Helper()
	for _, t := range must(m.Tenants().List(f.ctx, tenantmig.ListOptions{Limit: 1000})) {
		f.ok(m.Tenants().Delete(f.ctx, t.ID))
	}
}

func (f *fleet) awaitSleepers(n int) {
	f.t.Helper()
	f.Await("SELECT count(*) = $1 FROM pg_stat_activity "+
		"WHERE datname = current_database() AND wait_event = 'PgSleep'", n)
}

func TestAPlanCapsConnectionsAndStatements(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1), poolOf(8), func(c *tenantmig.Config) {
		c.Plans = map[string]tenantmig.Limits{
			"small": {MaxConns: 1},
			"hasty": {StatementTimeout: 50 * time.Millisecond},
		}
	})
	for _, plan := range []string{"small", "hasty", "unlimited", "unlimited too"} {
		f.ok(second(m.Tenants().Create(f.ctx, plan, tenantmig.CreateOptions{Plan: plan})))
	}
	for _, id := range []string{"small", "unlimited", "unlimited too"} {
		ctx := f.as(m, id)
		for range 10 {
			background(t, func() error { return second(m.DB().Exec(ctx, "SELECT pg_sleep(3600)")) })
		}
	}
	f.awaitSleepers(1 + 2 + 4)
	f.fails(second(m.DB().Exec(f.as(m, "hasty"), "SELECT pg_sleep(3600)")), nil, "statement timeout")
	f.awaitSleepers(1 + 2 + 4)
}

func TestASlowTenantLeavesConnectionsForOthers(t *testing.T) {
	for _, isolation := range []tenantmig.Isolation{tenantmig.OwnSchema, tenantmig.OwnDatabase} {
		t.Run(string(isolation), func(t *testing.T) {
			f := newFleet(t)
			f.Admin("ALTER ROLE " + f.Name + " CREATEDB CREATEROLE")
			m := f.open(history(1), func(c *tenantmig.Config) { c.MaxConns = 20 })
			f.create(m, "quiet")
			f.ok(second(m.Tenants().Create(f.ctx, "slow", tenantmig.CreateOptions{Isolation: isolation})))
			flooding, stop := context.WithCancel(f.as(m, "slow"))
			defer stop()
			background(t, func() error {
				return each(tenants(30), 30, func(string) error {
					return second(m.DB().Exec(flooding, "SELECT pg_sleep(600)"))
				})
			})
			// Of the 15 connections beside the registry's it gets one, and half.
			const sleepers = " FROM pg_stat_activity WHERE usename = current_user AND wait_event = 'PgSleep'"
			f.Await("SELECT count(*) >= 8" + sleepers)
			equal(t, get(m, "quiet"), "200 1")
			equal(t, f.text("SELECT count(*)"+sleepers), "8")
		})
	}
}
