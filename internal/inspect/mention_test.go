package inspect

import (
	"fmt"
	"strings"
	"testing"
)

func TestNamesAreFoundByTheWordsAroundThem(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT a, b FROM one x, "Two" JOIN three ON c, four WHERE d`:        "one Two three four",
		`SELECT extract(year FROM born), a IS DISTINCT FROM b`:               "",
		`SELECT a INTO b FROM one; INSERT INTO two (c, d) VALUES (1)`:        "one two",
		`SELECT nextval('one'), 'two'::regclass, 'no'::text`:                 "one two",
		`SELECT nextval(('one'::text)::regclass)`:                            "one",
		`DO $a$ DECLARE r one%ROWTYPE; BEGIN EXECUTE E'TABLE\ntwo'; END $a$`: "one two",
		`RAISE 'gone from one'; COMMENT ON x IS 'from two' -- FROM three`:    "",
		`DROP TABLE IF EXISTS one; CREATE TABLE IF NOT EXISTS two (a int)`:   "",
		`IF to_regclass('one') IS NOT NULL THEN TRUNCATE one, two; END IF`:   "two",
		`)) FROM 'never closed`: "",
	} {
		var got []string
		for _, m := range readText(sql).mentions {
			if m.role == relationRole && m.name != "if" {
				got = append(got, m.name)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", sql, got, want)
		}
	}
}

func TestStoresAreTheOutsideTablesThatStay(t *testing.T) {
	var texts Texts
	for _, sql := range []string{
		"CREATE TABLE own ()",
		"CREATE UNLOGGED TABLE IF NOT EXISTS public.kept ()",
		"CREATE OR REPLACE VIEW public.computed AS SELECT 1",
		"DO $$ BEGIN CREATE SEQUENCE public.gone; END $$",
		"DROP SEQUENCE IF EXISTS public.gone",
	} {
		texts.Add(sql)
	}
	if got := fmt.Sprint(texts.Stores()); got != "[table public.kept]" {
		t.Fatal(got)
	}
}

func TestABodyCountsOnlyIfItMayRun(t *testing.T) {
	const (
		body     = "FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN DELETE FROM public.x; END $$"
		function = "CREATE " + body + "|"
		trigger  = "CREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f()|"
		detach   = "DROP TRIGGER IF EXISTS g ON t|"
	)
	for history, want := range map[string]bool{
		function:                            true,
		function + trigger + detach:         false,
		function + trigger + "DROP TABLE t": false,

		function + trigger + detach + trigger:                                      true,
		function + trigger + "INSERT INTO t VALUES (1)|" + detach:                  true,
		function + "SELECT f()|DROP FUNCTION f":                                    true,
		function + trigger + "CREATE OR REPLACE FUNCTION f() RETURNS trigger AS 1": false,
		"CREATE FUNCTION f() LANGUAGE sql AS 'TABLE public.x'|DROP FUNCTION f":     true,
		"DO $$ BEGIN INSERT INTO t VALUES ('see public.x'); END $$":                false,
		"DO $$ DECLARE q text := 'LOCK public.x'; BEGIN EXECUTE q; END $$":         true,
	} {
		var texts Texts
		for sql := range strings.SplitSeq(history, "|") {
			texts.Add(sql)
		}
		got := false
		for _, one := range texts.inForce(0, texts.Len()) {
			for _, m := range one.mentions {
				got = got || m.name == "x"
			}
		}
		if got != want {
			t.Errorf("%s: got %v, want %v", history, got, want)
		}
	}
}
