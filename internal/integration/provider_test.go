package integration

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"os"
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestAGooseProviderRunsTheFiles(t *testing.T) {
	f := newFleet(t)
	var stack string
	m := f.open(history(1), goTx(2, func(context.Context, *sql.Tx) error {
		stack = string(debug.Stack())
		return nil
	}))
	f.create(m, "acme")
	contains(t, stack, "goose/v3.(*Provider).ApplyVersion")
}

func TestAFileAndBothItsRecordsTakeOneRoundTrip(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), tenants(3)...)
	proxy := f.Proxy()
	m := f.open(history(1).then("CREATE TABLE a ();\nCREATE TABLE b ();"), func(c *tenantmig.Config) {
		c.DatabaseURL = proxy.URL
	})
	whole := proxy.Count(func(packet []byte) bool {
		for _, part := range []string{"BEGIN", "TABLE a", "TABLE b", "goose_db_version", "tenant_advance", "COMMIT"} {
			_, rest, found := bytes.Cut(packet, []byte(part))
			if !found {
				return false
			}
			packet = rest
		}
		return true
	})
	f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{Workers: 1})))
	equal(t, whole.Load(), 3)
	f.at(2, tenants(3)...)
}

func TestAFileKeepsTheVariablesThatOpenRead(t *testing.T) {
	const secret = "two\r\n-- +goose lines"
	t.Setenv("TENANTMIG_TEST_SECRET", secret)
	f := fleetOn(t, pgtest.New(t))
	insert := "-- +goose ENVSUB ON\nINSERT INTO writes (token) VALUES ('${TENANTMIG_TEST_SECRET?}');\nSELECT 1;"
	m := f.open(history(1).with("2_env.sql", up+insert).with("3_env.sql", noTx+insert))
	f.ok(os.Unsetenv("TENANTMIG_TEST_SECRET"))
	f.create(m, "acme")
	equal(t, f.value(f.as(m, "acme"), m, "SELECT string_agg(token, '|') FROM writes"), secret+"|"+secret)
}

func TestAHandleThatAGoMigrationKeptReachesNoLaterTenant(t *testing.T) {
	f := newFleet(t)
	const insert = "INSERT INTO writes (token) VALUES ('stray')"
	var keptTx *sql.Tx
	var keptDB *sql.DB
	refused := 0
	useKept := func() {
		if keptDB != nil && second(keptTx.Exec(insert)) != nil && second(keptDB.Exec(insert)) != nil {
			refused++
		}
	}
	m := f.open(history(1), goTx(2, func(_ context.Context, tx *sql.Tx) error {
		useKept()
		if keptTx == nil {
			keptTx = tx
		}
		return nil
	}), func(c *tenantmig.Config) {
		c.GoMigrations = append(c.GoMigrations, goDB(3, func(_ context.Context, db *sql.DB) error {
			useKept()
			keptDB = db
			return nil
		}))
	})
	f.create(m, "first")
	f.create(m, "second")
	equal(t, refused, 2)
	equal(t, f.value(f.as(m, "second"), m, "SELECT count(*) FROM writes"), "0")
}

// severalErrors has the method by which goose's own multi-errors are known.
type severalErrors []error

func (s severalErrors) Error() string   { return errors.Join(s...).Error() }
func (s severalErrors) Errors() []error { return s }

func TestAGoMigrationsOwnEndIsReportedAsItWas(t *testing.T) {
	t.Parallel()
	for says, end := range map[string]func(*sql.Tx) error{
		"called runtime.Goexit": func(*sql.Tx) error {
			runtime.Goexit()
			return nil
		},
		"one\ntwo": func(*sql.Tx) error {
			return severalErrors{errors.New("one"), errors.New("two")}
		},
		"must not commit or roll back": func(tx *sql.Tx) error { return tx.Rollback() },
		"ended the transaction":        func(tx *sql.Tx) error { return second(tx.Exec("ROLLBACK")) },
	} {
		t.Run(says, func(t *testing.T) {
			f := newFleet(t)
			f.seed(history(1), "acme")
			m := f.open(history(1), goTx(2, func(_ context.Context, tx *sql.Tx) error {
				must(tx.Exec("INSERT INTO applied VALUES (2)"))
				return end(tx)
			}))
			f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "2.go", says)
			equal(t, f.text("SELECT count(*) FROM "+f.schema("acme")+".applied"), "1")
			equal(t, f.state("acme"), "1 Failed")
		})
	}
}

func TestAPanicOutsideATransactionKeepsItsRemedy(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	m := f.open(history(1), func(c *tenantmig.Config) {
		c.GoMigrations = append(c.GoMigrations, goDB(2, func(context.Context, *sql.DB) error { panic("boom") }))
	})
	f.fails(second(m.Ensure(f.ctx, "acme")), tenantmig.ErrMigrationFailed, "panic: boom", "provider_test.go", "--at 1")
}
