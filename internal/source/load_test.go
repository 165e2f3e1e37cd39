package source

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"unicode/utf16"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

const up = "-- +goose Up\n"
const noTx = "-- +goose NO TRANSACTION\n" + up

func folder(files map[string]string) fstest.MapFS {
	fsys := fstest.MapFS{}
	for name, text := range files {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return fsys
}

func loadOne(name, text string) (*File, error) {
	plan, err := Load(Input{Common: folder(map[string]string{name: text}), RegistrySchema: "global"})
	if err != nil {
		return nil, err
	}
	return plan.Track(Common)[0], nil
}

func utf16Of(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestAFileAsPeopleSaveItEqualsTheCleanOne(t *testing.T) {
	clean := up + "INSERT INTO t VALUES ('café 🙂\nsecond line');\n-- +goose Down\nDELETE FROM t;\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	want, err := loadOne("1_a.sql", clean)
	if err != nil {
		t.Fatal(err)
	}
	for variant, text := range map[string]string{
		"BOM":                "\uFEFF" + clean,
		"CRLF":               crlf,
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"no final newline":   strings.TrimSpace(clean),
		"UTF-16LE":           utf16Of("\uFEFF"+crlf, binary.LittleEndian),
		"UTF-16BE":           utf16Of("\uFEFF"+clean, binary.BigEndian),
		"UTF-16 without BOM": utf16Of(clean, binary.LittleEndian),
	} {
		got, err := loadOne("1_a.SQL", text)
		if err != nil {
			t.Errorf("%s: %v", variant, err)
			continue
		}
		sameScripts := reflect.DeepEqual(got.Up, want.Up) && reflect.DeepEqual(got.Down, want.Down)
		if got.Checksum != want.Checksum || !sameScripts {
			t.Errorf("%s: got %+v", variant, got)
		}
	}
}

var faultCases = map[string]struct{ text, want string }{
	"1_latin.sql":  {up + "\nSELECT 'caf\xe9';", "1_latin.sql:3: this line is not valid UTF-8"},
	"2_noup.sql":   {"\nSELECT 1;", "2_noup.sql:2: SQL comes before"},
	"3_semi.sql":   {up + "SELECT 1;\nSELECT\n2", "3_semi.sql:3: this statement never ends"},
	"4_body.sql":   {up + "\nDO $$ BEGIN\nPERFORM 1;\nEND $$;", "4_body.sql:3: a $$ string is never closed"},
	"5_commit.sql": {up + "SELECT 1;\nCOMMIT;\nSELECT 2;", "5_commit.sql:3: a COMMIT in the middle"},
	"6_path.sql": {
		up + "-- note\nSET search_path TO public;\nDROP TABLE t;",
		"6_path.sql:3: this redirects the search path",
	},
	"7_dump.sql": {
		up + "SELECT pg_catalog.set_config('search_path', '', false);\nSELECT 1;",
		"7_dump.sql:2: this redirects",
	},
	"8_index.sql": {
		up + "CREATE INDEX CONCURRENTLY ON t (a);",
		"8_index.sql:2: this cannot run inside a transaction",
	},
	"9_directive.sql": {"-- +tenantmig timout 3s\n" + up, `9_directive.sql:1: unknown directive "timout"`},
	"10_value.sql":    {up + "-- +tenantmig timeout 30\n", "10_value.sql:2: timeout takes a duration"},
	"11_block.sql": {
		up + "-- +goose StatementBegin\nSELECT 1;",
		"11_block.sql:2: this StatementBegin is never closed",
	},
	"12_env.sql": {
		up + "-- +goose ENVSUB ON\nSELECT ${TENANTMIG_UNSET?};",
		"12_env.sql:3: variable substitution failed",
	},
	"13_empty.sql":  {"", "13_empty.sql:1: there is no Up section"},
	"14_open.sql":   {noTx + "BEGIN;\nSELECT 1;", "14_open.sql:3: this transaction is never committed"},
	"15_unlock.sql": {noTx + "DISCARD ALL;", "15_unlock.sql:3: this would release"},
	"16_a.sql":      {up, "16_b.sql: 16_a.sql has version 16 too"},
	"16_b.sql":      {up, ""},
	"17_code.go":    {"package x", "17_code.go: no Go migration has this version"},
	"0018-dash.sql": {up, "0018-dash.sql: goose would skip this name"},
	"V19__fly.sql":  {up, "V19__fly.sql: goose would skip this name"},
	"20\x1b[2J.sql": {up, `"20\x1b[2J.sql": goose would skip`},
}

func TestAllFaultsAreReportedTogetherWithTheirLines(t *testing.T) {
	files := map[string]string{}
	for name, c := range faultCases {
		files[name] = c.text
	}
	_, err := Load(Input{Common: folder(files)})
	for _, c := range faultCases {
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("missing %q in:\n%v", c.want, err)
		}
	}
}

func TestCommandsAreGroupedIntoSteps(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{up + "BEGIN;\na; b;\nc;\nCOMMIT;", "0[a b c]"},
		{up + "BEGIN ISOLATION LEVEL SERIALIZABLE;\na;\nEND;", "0[SET TRANSACTION ISOLATION LEVEL SERIALIZABLE a]"},
		{up + "CREATE EXTENSION citext;\na;\nDROP EXTENSION citext;", "0[a]"},
		{up + "a;\nSET search_path = public;", "0[a]"},
		{noTx + "a; b;\nSET x = 1;\nBEGIN;\nc;\nd;\nCOMMIT;\nVACUUM;", "0[a b] 1[SET x = 1] 0[c d] 3[VACUUM]"},
		{
			noTx + `CREATE INDEX CONCURRENTLY I ON ONLY s."T" (a);`,
			`2[CREATE INDEX CONCURRENTLY I ON ONLY s."T" (a)]"s"."T"i`,
		},
	} {
		f, err := loadOne("1_a.sql", c.text)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, step := range f.Up.Steps {
			var commands []string
			for _, c := range step.Commands {
				commands = append(commands, c.SQL)
			}
			got = append(got, fmt.Sprintf("%d%v%s%s", step.Kind, commands, step.Table, step.IndexName))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%q: got %s, want %s", c.text, got, c.want)
		}
	}
}

func TestFilesMaySitInOneSubfolder(t *testing.T) {
	nested := folder(map[string]string{"db/migrations/20240101120000_a.sql": up, "db/migrations/._1_a.sql": "\x00"})
	plan, err := Load(Input{Common: nested})
	if err != nil || plan.Set().Version() != 20240101120000 {
		t.Fatal(plan, err)
	}
	_, err = Load(Input{Common: folder(map[string]string{"a/1_a.sql": up, "b/1_a.sql": up})})
	if err == nil || !strings.Contains(err.Error(), "fs.Sub") {
		t.Fatalf("two folders: %v", err)
	}
}

func TestInputPastALimitIsRefused(t *testing.T) {
	many := fstest.MapFS{}
	for i := range MaxFiles + 1 {
		many[fmt.Sprintf("%d_a.sql", i+1)] = &fstest.MapFile{}
	}
	longLine := up + strings.Repeat("x", maxLineBytes)
	for want, fsys := range map[string]fs.FS{
		"limit of 10000":  many,
		"limit of 64 MiB": fstest.MapFS{"1_a.sql": {Data: make([]byte, MaxFileBytes+1)}},
		"1_a.sql:2: goose reads lines of up to 4 MiB": folder(map[string]string{"1_a.sql": longLine}),
	} {
		if _, err := Load(Input{Common: fsys}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestPendingComparesSetsNotHighestVersions(t *testing.T) {
	plan, err := Load(Input{
		Common: folder(map[string]string{"1_a.sql": up, "2_b.sql": up, "3_c.sql": up}),
		Extras: map[string]fs.FS{"audit": folder(map[string]string{"1_x.sql": up})},
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		set  Set
		want []string
	}{
		{EmptySet().With(Common, 1, 3), []string{"2_b.sql"}},
		{EmptySet().With(Common, 1, 2, 3, 9), nil},
		{EmptySet("audit").With(Common, 1, 2), []string{"3_c.sql", "audit/1_x.sql"}},
	} {
		var got []string
		for _, f := range plan.Pending(c.set) {
			got = append(got, f.Name)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%v: got %v, want %v", c.set, got, c.want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, c := range faultCases {
		f.Add(c.text)
	}
	f.Add(noTx + "BEGIN;\na;\nCOMMIT;\nCREATE INDEX CONCURRENTLY i ON t (a);\nCREATE EXTENSION x SCHEMA y;\n" +
		"-- +goose Down\nb;")
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = Load(Input{Common: folder(map[string]string{"1_a.sql": up, SnapshotName: text})})
		file, err := loadOne("1_a.sql", text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "1_a.sql") {
				t.Fatalf("the fault does not name the file: %v", err)
			}
			return
		}
		if n := len(file.Up.Steps); n == 0 || n > 1 && !file.Up.NoTransaction {
			t.Fatalf("%d steps", n)
		}
		for _, step := range file.Up.Steps {
			for _, c := range step.Commands {
				if split, _ := sqltext.Split(c.SQL); len(split) != 1 || commits(split[0]) || begins(split[0]) {
					t.Fatalf("%q could end the file's transaction", c.SQL)
				}
			}
		}
	})
}
