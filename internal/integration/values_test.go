package integration

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/tenantmig/tenantmig"
)

const ownTypes = `CREATE TYPE mood AS ENUM ('ok', 'so so');
CREATE DOMAIN score AS int;
CREATE TYPE address AS (street text, number score, moods mood[]);
CREATE TYPE span AS RANGE (subtype = float8);
CREATE TABLE people (moods mood[], home address, homes address[]);`

type (
	mood    string
	address struct {
		Street string
		Number int
		Moods  []mood
	}
	pair struct {
		N int
		S string
	}
)

var columnSamples = []string{
	"true", "NULL::bool", "NULL::timestamptz", "NULL::int[]", "7::int2", "-7", "9007199254740993",
	"26::oid", "'5'::xid",
	"0.1::float8 + 0.2", "1e15::float8", "123456789012345::float8", "1e-5::float8", "'-inf'::float8", "'NaN'::float8",
	"1.2345678::float4", "1234567::float4", "1.50::numeric(5, 2)", "1e30", "0.000", "'NaN'::numeric", "1.5::money",
	"extract(epoch FROM timestamptz '2024-01-01 00:00+00')",
	`'a "b"'::text`, "''::varchar(9)", "'a'::char(3)", "'a'::name", `'a'::"char"`, `'\x00ff'::bytea`, `''::bytea`,
	"date '2024-02-03'", "date '0044-03-15 BC'", "date 'infinity'", "time '23:59:59.5'", "timetz '01:02:03+04'",
	"timestamp(3) '2024-02-03 04:05:06.7'", "timestamp '1969-12-31 23:59:59.25'", "timestamp '-infinity'",
	"timestamptz '2024-07-03 04:05:06.789+05'", "timestamptz '1890-01-01 00:00+00'",
	"interval '1 year 2 mons -3 days +04:05:06.5'", "interval '-1 day +2 hours'",
	"interval '0'", "interval(2) '100 hours'",
	"uuid '9b2f6c1e-4a57-4d0b-8f3a-2c6e1d7b9a40'", `'{"N":  1}'::json`, `'{"N": 1, "S": "x"}'::jsonb`, "'<a/>'::xml",
	"inet '10.0.0.1'", "inet '10.0.0.1/8'", "cidr '10.0.0.0/8'", "inet '::1'", "macaddr '08:00:2b:01:02:03'",
	"B'101'", "B'101'::varbit(5)", "point '(1.5,2)'", "box '(0,0),(1,1)'", "circle '<(0,0),2>'", "'(1,2)'::tid",
	"'a:1 b'::tsvector", "'writes'::regclass",
	"ARRAY[1, NULL]", "ARRAY[[1, 2], [3, 4]]", "'[0:1]={1,2}'::int[]", "'{}'::int[]", "ARRAY[0.1::float8 + 0.2]",
	`ARRAY['a,b', '', 'null', '"\']`, "ARRAY[true]", "ARRAY[1.50]", `ARRAY['\x01'::bytea]`, `ARRAY['{"a": 1}'::jsonb]`,
	"ARRAY[timestamptz '2024-01-01 00:00+00']", "ARRAY[interval '1 mon 1 day']", "ARRAY[date '2024-02-03']",
	"ARRAY[uuid '9b2f6c1e-4a57-4d0b-8f3a-2c6e1d7b9a40']",
	"int4range(1, 5)", "'empty'::int4range", "tstzrange('2024-01-01 00:00+00', NULL)", "numrange(1.0, 2, '(]')",
	"'{[1,2),[5,9)}'::int4multirange",
	"ROW(1, 'a b')", "ROW(NULL, ROW('so so'::mood, ''), true)", "ARRAY[ROW(1, 'a')]",
	"'ok'::mood", "3::score", "ARRAY['ok', 'so so']::mood[]", "ROW('High St', 2, '{ok}')::address", "span(1, 2)",
}

func destinations() []any {
	return []any{
		new(any), new(string), new(*string), new([]byte), new(mood), new(bool), new(int16), new(int64), new(*int64),
		new(uint32), new(float32), new(float64), new(time.Time), new(time.Duration), new([16]byte), new(netip.Prefix),
		new(json.RawMessage), new(map[string]any), new(pair), new([]pair), new([]any), new([]string), new([]*int),
		new([][]int32), new([]float64), new([]time.Time), new(sql.NullString), new(sql.NullInt64), new(sql.NullTime),
		new(pgtype.Text), new(pgtype.Numeric), new(pgtype.UUID), new(pgtype.Interval), new(pgtype.Range[int32]),
	}
}

var argumentSamples = []any{
	nil, true, 7, int16(7), int64(math.MaxInt64), uint8(7), 0.1, float32(0.1), 1e-300, math.Inf(1),
	"7", "", "ok", "2024-02-03", mood("ok"), (*string)(nil), new("7"), sql.NullInt64{Int64: 7, Valid: true},
	[]byte("0123456789abcdef"), []byte(`{"a": 1}`), []byte{}, [16]byte{1}, pair{1, "a"}, map[string]int{"n": 1},
	time.Date(2024, 2, 3, 23, 30, 0, 123456789, time.FixedZone("", -5*3600)), -90 * time.Minute,
	pgtype.Interval{Days: -1, Microseconds: 7200e6, Valid: true}, netip.MustParseAddr("10.0.0.1"),
	[]int{1, 2}, [][]int32{{1, 2}, {3, 4}}, []string{"ok", "so so"}, []float64{0.1}, []any{1, nil},
	[][16]byte{{1}}, []time.Time{time.Unix(1, 0)},
}

var parameterTypes = []string{
	"bool", "int2", "int8", "float4", "float8", "numeric", "text", "bytea", "uuid", "json", "jsonb", "inet",
	"date", "timestamp", "timestamptz", "interval", "int4[]", "text[]", "float8[]", "uuid[]", "timestamptz[]",
	"mood", "mood[]", "score",
}

const oddSettings = "extra_float_digits = 0; IntervalStyle = sql_standard; DateStyle = 'German'; bytea_output = escape"

// rig has a tenant's queries through the library, and through plain pgx.
type rig struct {
	*fleet
	ctx   context.Context
	db    tenantmig.DB
	plain *pgxpool.Pool
	odd   bool
}

func eachRig(t *testing.T, test func(*rig)) {
	t.Parallel()
	for _, name := range []string{"directly", "directly, odd settings", "PgBouncer", "PgBouncer, odd settings"} {
		t.Run(name, func(t *testing.T) {
			r := &rig{fleet: newFleet(t), odd: strings.HasSuffix(name, "odd settings")}
			r.Exec("ALTER DATABASE " + r.Name + " SET timezone = 'America/St_Johns'")
			for setting := range strings.SplitSeq(oddSettings, ";") {
				if r.odd {
					r.Exec("ALTER DATABASE " + r.Name + " SET " + setting)
				}
			}
			m := r.open(history(1).then(ownTypes), func(c *tenantmig.Config) {
				if strings.HasPrefix(name, "PgBouncer") {
					c.DatabaseURL, c.DirectURL = r.PgBouncer("transaction", 2), r.URL
				}
			})
			r.create(m, "a")
			r.ctx, r.db = r.as(m, "a"), m.DB()
			r.plain = must(pgxpool.New(r.ctx, r.URL+"&search_path="+strings.Trim(r.schema("a"), `"`)))
			defer r.plain.Close()
			test(r)
		})
	}
}

// outcome writes what a pointer leads to, and "" for a failure.
func outcome(dest any, err error) string {
	if err != nil {
		return ""
	}
	value := reflect.ValueOf(dest)
	for value.Kind() == reflect.Pointer && !value.IsNil() {
		value = value.Elem()
	}
	if encoded, err := json.Marshal(value.Interface()); err == nil {
		return fmt.Sprintf("%T %s", value.Interface(), encoded)
	}
	return fmt.Sprintf("%T %[1]v", value.Interface())
}

// scanEach scans a query's one value into each kind of destination.
func scanEach(scan func(dest any) error) (outcomes []string) {
	for _, dest := range destinations() {
		outcomes = append(outcomes, outcome(dest, scan(dest)))
	}
	return outcomes
}

// Where plain pgx fails, a column still scans as its text would.
func TestColumnsScanAsOnAPlainPool(t *testing.T) {
	eachRig(t, func(r *rig) {
		plainly := func(query string, mode pgx.QueryExecMode) []string {
			rows := must(r.plain.Query(r.ctx, query, mode))
			defer rows.Close()
			rows.Next()
			return scanEach(func(dest any) error {
				return pgx.ScanRow(rows.TypeMap(), rows.FieldDescriptions(), rows.RawValues(), dest)
			})
		}
		for _, column := range columnSamples {
			query := "SELECT " + column
			binary, text := plainly(query, pgx.QueryExecModeCacheStatement), plainly(query, pgx.QueryExecModeExec)
			for i, dest := range destinations() {
				_, isText := dest.(**string)
				if binary[i] == "" && (text[i] == "" || r.odd && !isText) {
					continue
				}
				// pgx scans NULL into a mismatched type with whichever codec it happens to try first.
				if strings.HasPrefix(column, "NULL") && !isText {
					continue
				}
				got := outcome(dest, r.db.QueryRow(r.ctx, query).Scan(dest))
				want := binary[i]
				if want == "" && r.odd && got != "" {
					continue // its text is in the default style
				} else if want == "" {
					want = text[i]
				}
				if got != want {
					r.t.Errorf("%s into %T is %q, want %q", column, dest, got, want)
				}
			}
		}
	})
}

func TestArgumentsArriveAsOnAPlainPool(t *testing.T) {
	eachRig(t, func(r *rig) {
		for _, as := range parameterTypes {
			// Its bytes are the same whatever the settings are.
			query := "SELECT encode(record_send(ROW($1::" + as + ")), 'hex')"
			for _, arg := range argumentSamples {
				var got, want string
				if r.plain.QueryRow(r.ctx, query, arg).Scan(&want) != nil {
					continue
				}
				if err := r.db.QueryRow(r.ctx, query, arg).Scan(&got); err != nil || got != want {
					r.t.Errorf("%#v as %s is %s (%v), want %s", arg, as, got, err, want)
				}
			}
		}
		var text string
		r.ok(r.db.QueryRow(r.ctx, "SELECT $1::text", 7).Scan(&text))
		equal(r.t, text, "7")
	})
}

func TestTheSQLTwinGivesWhatPgxsDriverDoes(t *testing.T) {
	eachRig(t, func(r *rig) {
		plain := stdlib.OpenDBFromPool(r.plain)
		defer plain.Close()
		describe := func(db *sql.DB, query string, args ...any) string {
			rows, err := db.QueryContext(r.ctx, query, args...)
			if err != nil {
				return err.Error()
			}
			defer rows.Close()
			column := must(rows.ColumnTypes())[0]
			rows.Next()
			return fmt.Sprintln(column.Name(), column.DatabaseTypeName(), column.ScanType(),
				fmt.Sprint(column.Length()), fmt.Sprint(column.DecimalSize()), fmt.Sprint(column.Nullable()),
				scanEach(func(dest any) error { return rows.Scan(dest) }))
		}
		for _, column := range columnSamples {
			if got, want := describe(r.db.SQL(), "SELECT "+column), describe(plain, "SELECT "+column); got != want {
				r.t.Errorf("%s is\n%swant\n%s", column, got, want)
			}
		}
		const sum = "SELECT $1::int - $2"
		named := []any{sql.Named("b", 5), sql.Named("a", 2)}
		equal(r.t, describe(r.db.SQL(), sum, named...), describe(plain, sum, named...))
	})
}

func TestATenantsOwnTypesNeedNoSetUp(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then(ownTypes), poolOf(1))
	home := address{"High\t\"St\"\\", 2, []mood{"so so"}}
	row := []any{[]mood{"ok", "so so"}, home, []address{home}}
	for _, id := range []string{"early", "late"} {
		f.create(m, id)
		ctx := f.as(m, id)
		for range 2 {
			f.ok(second(m.DB().Exec(ctx, "INSERT INTO people VALUES ($1, $2, $3)", row...)))
		}
		source := pgx.CopyFromRows([][]any{row, {nil, nil, nil}})
		f.ok(second(m.DB().CopyFrom(ctx, pgx.Identifier{"people"}, []string{"moods", "home", "homes"}, source)))
		type person struct {
			Moods []mood
			Home  *address
			Homes []address
		}
		rows, _ := m.DB().Query(ctx, "SELECT * FROM people")
		one := person{[]mood{"ok", "so so"}, &home, []address{home}}
		got := must(pgx.CollectRows(rows, pgx.RowToStructByPos[person]))
		if !reflect.DeepEqual(got, []person{one, one, one, {}}) {
			t.Errorf("%s has %v", id, got)
		}
	}
}
