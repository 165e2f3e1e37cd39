package registry

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestPickingAmongFiftyThousandRowsReadsFewPages(t *testing.T) {
	db := pgtest.New(t)
	ctx := t.Context()
	r := New(db.Pool, "global", time.Minute)
	conn := stdlib.OpenDB(*db.Pool.Config().ConnConfig)
	conn.SetMaxOpenConns(1)
	defer conn.Close()
	if err := r.Install(ctx, conn, os.DirFS("../../migrations")); err != nil {
		t.Fatal(err)
	}
	db.Exec(`ALTER TABLE global.tenant SET (autovacuum_enabled = off);
		INSERT INTO global.tenant (id, schema_name, set_id, size_class)
		SELECT i, i, (i % 2), i % 20 FROM generate_series(1, 50000) i`)
	want := Want{
		Sets:     []int64{0},
		Keys:     []string{"k"},
		Statuses: []Status{Active, System},
		Servers:  []string{"default"},
	}
	for _, statistics := range []string{"SELECT", "ANALYZE global.tenant"} {
		db.Exec(statistics)
		explain := r.sql("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) " + pickSQL)
		rows, _ := db.Pool.Query(ctx, explain, want.args(1, 4, []string{"2"}, []int64{})...)
		plans, err := pgx.CollectOneRow(rows, pgx.RowTo[[]struct {
			Plan struct {
				Hit  int     `json:"Shared Hit Blocks"`
				Read int     `json:"Shared Read Blocks"`
				Rows float64 `json:"Actual Rows"`
			}
		}])
		if err != nil {
			t.Fatal(err)
		}
		if p := plans[0].Plan; p.Rows != 4 || p.Hit+p.Read > 150 {
			t.Errorf("after %s: %v rows took %d pages", strings.Fields(statistics)[0], p.Rows, p.Hit+p.Read)
		}
	}
}
