package ecosystem

import (
	"context"
	"database/sql"
	"reflect"
	"testing"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
)

// manyTypes gives a row of values and a row of NULLs.
const manyTypes = `
	SELECT v.* FROM (VALUES (1), (2)) AS line (n) LEFT JOIN (
		SELECT tickets.*, true AS bool, 2::int2, 4::int4, 8::int8, 0.1::float4, 0.1::float8, 12.50::numeric(6, 2),
			'v'::varchar(9), 'c'::char(3), '\x00ff'::bytea, '{"a": 1}'::json, '{"a": 1}'::jsonb, '<a/>'::xml,
			'2026-03-01'::date, '12:00'::time, '2026-03-01 12:00'::timestamp, '1 day 02:00'::interval,
			'10.0.0.0/8'::cidr, 7::oid, ARRAY[1, 2] AS ints, ARRAY['a b', NULL] AS texts, int4range(1, 5)
		FROM tickets
	) v ON n = 1 ORDER BY n`

func TestGORMScansMapsAsOnPgx(t *testing.T) {
	t.Parallel()
	compareMapScans(t, func(ctx context.Context, db *sql.DB, rows *[]map[string]any) error {
		return openGORM(t, db).WithContext(ctx).Raw(manyTypes).Find(rows).Error
	})
}

func TestBunScansMapsAsOnPgx(t *testing.T) {
	t.Parallel()
	compareMapScans(t, func(ctx context.Context, db *sql.DB, rows *[]map[string]any) error {
		return bun.NewDB(db, pgdialect.New()).NewRaw(manyTypes).Scan(ctx, rows)
	})
}

// compareMapScans tests what the driver says of its columns, from which an ORM picks each value's Go type.
func compareMapScans(t *testing.T, scan func(context.Context, *sql.DB, *[]map[string]any) error) {
	f := newFleet(t)
	wanted := map[string][]map[string]any{}
	for _, tn := range f.tenants {
		const insert = "INSERT INTO tickets VALUES (gen_random_uuid(), $1, 'closed', '{open,waiting}', now())"
		_, err := f.DB().Exec(tn.ctx, insert, tn.ID)
		check(t, err)
		var rows []map[string]any
		check(t, scan(t.Context(), f.plain(t, tn), &rows))
		if len(rows) != 2 || rows[0]["title"] != tn.ID {
			t.Fatalf("pgx gave %v", rows)
		}
		wanted[tn.ID] = rows
	}
	f.inTurns(func(tn tenant) {
		var rows []map[string]any
		check(t, scan(tn.ctx, f.DB().SQL(), &rows))
		if len(rows) != 2 {
			t.Fatalf("got %v", rows)
		}
		for i, row := range wanted[tn.ID] {
			equal(t, len(rows[i]), len(row))
			for column, want := range row {
				if got := rows[i][column]; !reflect.DeepEqual(got, want) {
					t.Errorf("%s, row %d, %s: got %T %[4]v, want %T %[5]v", tn.ID, i, column, got, want)
				}
			}
		}
	})
}
