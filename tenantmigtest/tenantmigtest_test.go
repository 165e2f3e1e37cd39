package tenantmigtest_test

import (
	"fmt"
	"os"
	"testing"
	"testing/fstest"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/tenantmigtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestParallelTestsGetTenantsOfTheirOwnThatAreRemoved(t *testing.T) {
	db := pgtest.New(t)
	m, err := tenantmig.Open(t.Context(), tenantmig.Config{
		DatabaseURL: db.URL,
		Migrations:  fstest.MapFS{"1_a.sql": {Data: []byte("-- +goose Up\nCREATE TABLE t (id int PRIMARY KEY);")}},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	t.Run("all", func(t *testing.T) {
		for i := range 12 {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				t.Parallel()
				ctx, tenant := tenantmigtest.New(t, m)
				_, err := m.DB().Exec(ctx, "INSERT INTO t SELECT 1 WHERE $1::uuid IS NOT NULL", tenant.ID)
				if err != nil {
					t.Fatal(err)
				}
			})
		}
	})
	left := pgtest.Value[int](db,
		"SELECT count(*) + (SELECT count(*) FROM global.tenant) FROM pg_namespace WHERE nspname LIKE 'tenant%'")
	if left != 0 {
		t.Fatalf("%d schemas and rows are left", left)
	}
}
