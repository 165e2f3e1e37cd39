package ecosystem

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// noon is in the local zone, as pgx gives a timestamptz.
var noon = time.Date(2026, 3, 1, 12, 0, 0, 123456000, time.FixedZone("", 5*60*60)).Local()

// fleet has the tenants acme and globex, which take turns on one connection.
type fleet struct {
	*tenantmig.Migrator
	url     string
	tenants []tenant
}

type tenant struct {
	tenantmig.Tenant
	ctx context.Context
}

func newFleet(t *testing.T) *fleet {
	t.Helper()
	f := &fleet{url: pgtest.New(t).URL}
	oneConn, err := url.Parse(f.url)
	check(t, err)
	query := oneConn.Query()
	query.Set("pool_max_conns", "1")
	oneConn.RawQuery = query.Encode()
	f.Migrator, err = tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL: oneConn.String(),
		Migrations:  os.DirFS("migrations"),
		Plans:       map[string]tenantmig.Limits{"hourly": {RequestsPerSecond: 1.0 / 3600, Burst: 1}},
	})
	check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	for _, id := range []string{"acme", "globex"} {
		created, err := f.Tenants().Create(t.Context(), id)
		check(t, err)
		f.tenants = append(f.tenants, tenant{created, tenantmig.NewContext(t.Context(), created)})
	}
	return f
}

// inTurns visits each tenant often enough to see a statement before and after it is prepared.
func (f *fleet) inTurns(visit func(tenant)) {
	for range 3 {
		for _, tn := range f.tenants {
			visit(tn)
		}
	}
}

// plain opens a tenant's schema with pgx's own database/sql driver.
func (f *fleet) plain(t *testing.T, tn tenant) *sql.DB {
	t.Helper()
	config, err := pgx.ParseConfig(f.url)
	check(t, err)
	config.RuntimeParams["search_path"] = pgx.Identifier{tn.Schema}.Sanitize()
	db := stdlib.OpenDB(*config)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// wantNotes checks what a tenant's schema holds, without the library.
func (f *fleet) wantNotes(t *testing.T, tn tenant, want string) {
	t.Helper()
	var got string
	const query = "SELECT string_agg(body, ', ' ORDER BY id) FROM notes"
	check(t, f.plain(t, tn).QueryRowContext(t.Context(), query).Scan(&got))
	equal(t, got, want)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %#v\nwant %#v", got, want)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got the error %v, want %v", err, want)
	}
}
