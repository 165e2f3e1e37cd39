package source

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

func loadBatch(tables, sql string) (*Plan, error) {
	return Load(Input{RegistrySchema: "global", Common: fstest.MapFS{
		"1_tables.sql": {Data: []byte("-- +goose Up\n" + tables)},
		"2_fill.sql":   {Data: []byte("-- +goose Up\n-- +tenantmig batch 10\n" + sql)},
	}})
}

func TestWhatCannotBeBatchedIsRefused(t *testing.T) {
	const keyed = "CREATE TABLE t (n numeric(4, 2), id int PRIMARY KEY);"
	const paired = `CREATE TABLE t (a int, "B" int, n int, CONSTRAINT k PRIMARY KEY (a, "B"));`
	for _, c := range []struct{ tables, sql, says string }{
		{keyed, "", "no UPDATE or DELETE"},
		{keyed, "INSERT INTO t VALUES (1);", "not a plain"},
		{keyed, "WITH x AS (SELECT 1) UPDATE t SET n = 1;", "not a plain"},
		{keyed, "UPDATE t SET n = 1;\nALTER TABLE t ADD m int;", "2_fill.sql:4"},
		{keyed, "UPDATE t SET n = 1 RETURNING id;", "RETURNING"},
		{keyed, "DELETE FROM t WHERE CURRENT OF c;", "cursor"},
		{keyed, "UPDATE t SET n = (SELECT max(n) FROM t);", "its own table"},
		{keyed, "UPDATE t SET n = o.n FROM x, (t o JOIN y USING (id));", "its own table"},
		{keyed, "DELETE FROM t a USING T b WHERE a.n = b.n;", "its own table"},
		{keyed, "UPDATE t SET n = greatest(1, 2), ID = id + 1;", `changes "id"`},
		{paired, `UPDATE t SET (n, "B") = (1, 2);`, `changes "B"`},
		{"CREATE TABLE t (n int); CREATE INDEX ON t (n);", "DELETE FROM t;", "no primary key"},
	} {
		if _, err := loadBatch(c.tables, c.sql); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: got %v, want %q", c.sql, err, c.says)
		}
	}
}

func TestAStatementIsNarrowedToARange(t *testing.T) {
	const tables = "CREATE TABLE t (id int, n int);\nALTER TABLE t ADD PRIMARY KEY (id);"
	for sql, want := range map[string]string{
		"DELETE FROM ONLY t;":                           "\"t\" DELETE FROM ONLY t\nWHERE r",
		"UPDATE t x SET n = id WHERE a OR b;":           "\"x\" UPDATE t x SET n = id \nWHERE r AND ( a OR b)",
		"UPDATE t SET n = (SELECT t.n FROM o WHERE a);": "\"t\" UPDATE t SET n = (SELECT t.n FROM o WHERE a)\nWHERE r",
		"UPDATE t SET n = extract(day FROM t.at), m = a IS DISTINCT FROM t.b;": "\"t\" " +
			"UPDATE t SET n = extract(day FROM t.at), m = a IS DISTINCT FROM t.b\nWHERE r",
	} {
		plan, err := loadBatch(tables, sql)
		if err != nil {
			t.Fatal(err)
		}
		r := plan.File(Common, 2).Up.Ranges[0]
		if got := r.Alias + " " + r.Within("r").SQL; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzBatchedStatement(f *testing.F) {
	f.Add("CREATE TABLE t (a int, CONSTRAINT k PRIMARY KEY (a))",
		"UPDATE t x SET (n, m) = (1, 2) FROM o WHERE a OR (b)")
	f.Add("CREATE TABLE t (a int PRIMARY KEY)", "DELETE FROM ONLY s.t USING o -- c\n WHERE x IN (TABLE y)")
	f.Fuzz(func(t *testing.T, table, sql string) {
		commands, err := sqltext.Split(sql)
		if err != nil || len(commands) != 1 {
			return
		}
		r, problem := parseRange(Command{SQL: commands[0].Text})
		keyAfterCommand(sqltext.Tokenize(table), r.Table, nil, false)
		if problem != "" {
			return
		}
		narrowed := sqltext.Tokenize(r.Within("marker").SQL)
		for _, token := range narrowed {
			if token.Is("marker") {
				return
			}
		}
		t.Errorf("the condition is lost in %q", r.Within("marker").SQL)
	})
}

func TestALaterFileMayNotMoveTheKeyUnderABackgroundFile(t *testing.T) {
	for directive, refused := range map[string]bool{"": true, "-- +tenantmig contract\n": false} {
		_, err := Load(Input{RegistrySchema: "global", Common: fstest.MapFS{
			"1_t.sql": {Data: []byte("-- +goose Up\nCREATE TABLE t (id int PRIMARY KEY, n int);")},
			"2_fill.sql": {Data: []byte("-- +goose Up\n-- +tenantmig batch 9\n-- +tenantmig background\n" +
				"DELETE FROM t;")},
			"3_key.sql": {Data: []byte("-- +goose Up\n" + directive + "UPDATE t SET id = id + 5000;")},
		}})
		if (err != nil) != refused {
			t.Errorf("with %q: %v", directive, err)
		}
	}
}

func TestAStatementsIDNeverChanges(t *testing.T) {
	plan, err := loadBatch("", "DELETE FROM t;\ndelete /* again */ from T;")
	if err != nil {
		t.Fatal(err)
	}
	ranges := plan.File(Common, 2).Up.Ranges
	if got, want := ranges[0].ID+" "+ranges[1].ID, "40ae96f50fcb7473 40ae96f50fcb7473+"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
