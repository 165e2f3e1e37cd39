package integration

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

func (f *fleet) ok(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// fails checks that err is target, if that is not nil, and says all the given things.
func (f *fleet) fails(err, target error, says ...string) {
	f.t.Helper()
	isOther := target != nil && !errors.Is(err, target)
	if err == nil || isOther {
		f.t.Fatalf("got error %v, want %v %q", err, target, says)
	}
	contains(f.t, err.Error(), says...)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// second drops the value of a call whose error is all that matters.
func second[T any](_ T, err error) error { return err }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (f *fleet) text(sql string, args ...any) string {
	f.t.Helper()
	return pgtest.Value[string](f.DB, "SELECT coalesce(("+sql+")::text, '')", args...)
}

// schema returns a tenant's schema, quoted.
func (f *fleet) schema(id string) string {
	f.t.Helper()
	return sqltext.Ident(f.text("SELECT schema_name FROM global.tenant WHERE id = $1", id))
}

// in runs sql, in which @ stands for the tenant's schema.
func (f *fleet) in(id, sql string) {
	f.t.Helper()
	f.Exec(strings.ReplaceAll(sql, "@", f.schema(id)))
}

// state returns a tenant's version and state as the registry has them.
func (f *fleet) state(id string) string {
	f.t.Helper()
	return f.text("SELECT concat_ws(' ', schema_version, state) FROM global.tenant WHERE id = $1", id)
}

// at checks that the registry, the history and the data all say that each tenant had files 1 to version, once.
func (f *fleet) at(version int, ids ...string) {
	f.t.Helper()
	want := f.text("SELECT array_agg(v) FROM generate_series(1, $1::int) v", version)
	for _, id := range ids {
		got := f.text(fmt.Sprintf(`SELECT concat_ws(' ', (SELECT array_agg(v ORDER BY v) FROM %s.applied),
			(SELECT array_agg(version_id ORDER BY version_id) FROM %[1]s.goose_db_version WHERE version_id > 0),
			schema_version, state)
			FROM global.tenant WHERE id = $1`, f.schema(id)), id)
		if got != fmt.Sprint(want, " ", want, " ", version) {
			f.t.Fatalf("tenant %q: data, history, version and state are %s; want version %d, each file once",
				id, got, version)
		}
	}
}

func (f *fleet) awaitAll(version int) {
	f.t.Helper()
	f.Await("SELECT bool_and(schema_version = $1 AND state IS NULL) FROM global.tenant", version)
}

// peak samples a query until the result is asked for, and returns its highest value.
func (f *fleet) peak(sql string) func() int {
	ctx, stop := context.WithCancel(f.ctx)
	wait := background(f.t, func() (most int) {
		for n := 0; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			if f.Pool.QueryRow(context.WithoutCancel(ctx), sql).Scan(&n) == nil {
				most = max(most, n)
			}
		}
		return most
	})
	return func() int {
		stop()
		return wait()
	}
}

func (f *fleet) eventually(what string, holds func() bool) {
	f.t.Helper()
	pgtest.Eventually(f.t, what, holds)
}
