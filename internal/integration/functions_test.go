package integration

import (
	"sync"
	"testing"
)

func function(head, body string) string {
	return "-- +goose StatementBegin\nCREATE FUNCTION " + head + " LANGUAGE plpgsql AS $$ " + body + " $$;\n" +
		"-- +goose StatementEnd\n"
}

func TestAStatementThatAFunctionPreparesOnALaterRunIsRemoved(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then(function("later(n int) RETURNS int",
		"BEGIN IF n = 3 THEN EXECUTE format('PREPARE p AS SELECT %L', current_schema()); END IF; RETURN n; END")),
		poolOf(1))
	f.create(m, "a", "b")
	for n := range 5 {
		f.value(f.as(m, "a"), m, "SELECT later($1)", n)
		equal(t, f.value(f.as(m, "b"), m, "SELECT count(*) FROM pg_prepared_statements WHERE from_sql"), "0")
	}
}

func TestASharedFunctionGetsEachTenantsOwnTypes(t *testing.T) {
	t.Parallel()
	const tables = "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE e (at timestamp, how mood);" +
		"INSERT INTO e VALUES ('2024-01-01 12:00', 'ok');\n"
	const byColumn = "DECLARE v e.at%TYPE; BEGIN SELECT at INTO v FROM e; RETURN v; END"
	for name, c := range map[string]struct{ body, call, a, b string }{
		"a column's type": {byColumn, "stamp()", "2024-01-01", "2024-01-01 12:00:00"},
		"through a view":  {byColumn, "(TABLE seen)", "2024-01-01", "2024-01-01 12:00:00"},
		"a row's type": {
			"DECLARE n int; r e%ROWTYPE; BEGIN SELECT * INTO r FROM e; RETURN r.at; END",
			"stamp()", "2024-01-01", "2024-01-01 12:00:00",
		},
		"an enum": {
			"DECLARE v CONSTANT mood := 'ok'; BEGIN RETURN (SELECT count(*) FROM e WHERE how = v); END",
			"public.STAMP()", "1", "1",
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			create := sync.OnceFunc(func() {
				f.Exec("SET LOCAL check_function_bodies = off;" + function("public.stamp() RETURNS text", c.body))
			})
			file := tables
			if c.call == "(TABLE seen)" {
				create()
				file += "CREATE VIEW seen AS SELECT stamp();"
			}
			var log logBuffer
			m := f.open(history(1).then(file), poolOf(1), sharingPublic, log.option)
			f.create(m, "a", "b")
			a, b := f.as(m, "a"), f.as(m, "b")
			f.ok(second(m.DB().Exec(a, "ALTER TABLE e ALTER at TYPE date")))
			create()
			for range 3 {
				equal(t, f.value(a, m, c.call), c.a)
				equal(t, f.value(b, m, c.call), c.b)
			}
			equal(t, f.value(b, m, "pg_backend_pid()"), f.value(b, m, "pg_backend_pid()"))
			contains(t, log.String(), "function=stamp")
		})
	}
}

func TestASharedFunctionThatIsNotCalledOrNamesNoTenantsTypeCostsNoConnection(t *testing.T) {
	f := newFleet(t)
	f.Exec("SET LOCAL check_function_bodies = off;" +
		function("public.typed() RETURNS int", "DECLARE n applied.v%TYPE; BEGIN RETURN n; END") + ";" +
		function("public.plain() RETURNS int", "DECLARE applied record; c CURSOR FOR TABLE applied; "+
			"BEGIN PERFORM FROM applied; RETURN pg_backend_pid(); END"))
	m := f.open(history(1), poolOf(1), sharingPublic)
	f.create(m, "a", "b")
	pid := f.value(f.as(m, "a"), m, "plain()")
	for _, id := range []string{"b", "a", "b"} {
		equal(t, f.value(f.as(m, id), m, "plain()"), pid)
	}
}
