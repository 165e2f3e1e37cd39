package integration

import (
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/flyway"
)

// flywayRow is a row of Flyway's history. text is what Flyway ran, or "" if it has no checksum.
type flywayRow struct{ kind, script, text string }

const flywayLog = "CREATE TABLE log (n serial, what text);"

var flywayFirst = flywayRow{"SQL", "V1__log.sql", flywayLog}

func logs(what string) string { return "INSERT INTO log (what) VALUES ('" + what + "');" }

func flywaySum(text string) int32 {
	return int32(crc32.ChecksumIEEE([]byte(strings.ReplaceAll(text, "\n", ""))))
}

// flywaySchema makes a schema as Flyway leaves it after these rows.
func (f *fleet) flywaySchema(schema string, rows ...flywayRow) {
	f.Exec(fmt.Sprintf(`CREATE SCHEMA %s; CREATE TABLE %[1]s.flyway_schema_history (installed_rank serial,
		version text, description text, type text, script text, checksum int, success bool)`, schema))
	for _, row := range rows {
		name := row.script[strings.LastIndex(row.script, "/")+1:]
		version, rest, _ := strings.Cut(name[1:], "__")
		description, _, _ := strings.Cut(rest, ".")
		var sum any
		if row.text != "" {
			sum = flywaySum(row.text)
		}
		if row.text != "" && row.kind != "DELETE" {
			f.Exec("SET LOCAL search_path = " + schema + "; " + row.text)
		}
		f.Exec("INSERT INTO "+schema+".flyway_schema_history VALUES (DEFAULT, nullif($1, ''), $2, $3, $4, $5, true)",
			version, strings.ReplaceAll(description, "_", " "), row.kind, row.script, sum)
	}
}

// imported converts scripts, and V1__log.sql with them.
func (f *fleet) imported(scripts files) files {
	converted, problems, err := flyway.Convert(scripts.with(flywayFirst.script, flywayLog).fs(), flyway.Options{
		SchemaPlaceholders: []string{"tenant"},
		Placeholders:       map[string]string{"who": "me", "flyway:user": "app"},
	})
	f.ok(err)
	equal(f.t, fmt.Sprint(problems), "[]")
	migrations := files{}
	for _, file := range converted {
		migrations[file.Name] = file.Text
	}
	return migrations
}

// adoptAndMigrate returns the log of the schema "fly" afterwards, or why it was skipped.
func (f *fleet) adoptAndMigrate(migrations files) string {
	m := f.open(migrations)
	result := must(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "fly"}))
	if len(result.Skipped) > 0 {
		return "skipped: " + result.Skipped[0].Reason
	}
	f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})))
	return f.text("SELECT string_agg(what, ' ' ORDER BY n) FROM fly.log")
}

func TestAnAdoptedSchemaRunsWhatFlywayWouldRun(t *testing.T) {
	ran := func(script, what string) flywayRow { return flywayRow{"SQL", script, logs(what)} }
	deleted := func(script, what string) flywayRow { return flywayRow{"DELETE", script, logs(what)} }
	for name, c := range map[string]struct {
		scripts files
		rows    []flywayRow
		want    string
	}{
		"deleted version": {
			files{"V3__c.sql": logs("c")},
			[]flywayRow{ran("V2__b.sql", "b"), deleted("V2__b.sql", "b")}, "b c"},
		"reused version": {
			files{"V2__new.sql": logs("new")},
			[]flywayRow{ran("V2__b.sql", "b"), deleted("V2__b.sql", "b")}, "b new"},
		"reused and applied": {
			files{"V2__new.sql": logs("new")},
			[]flywayRow{ran("V2__b.sql", "b"), deleted("V2__b.sql", "b"), ran("V2__new.sql", "new")}, "b new"},
		"deleted repeatable": {
			files{"R__r.sql": logs("r")},
			[]flywayRow{ran("R__r.sql", "r"), deleted("R__r.sql", "r")}, "r r"},
		"placeholder": {
			files{"R__r.sql": logs("${who}-${flyway:user}")},
			[]flywayRow{ran("R__r.sql", "me-app")}, "me-app"},
		"placeholder with a new value": {
			files{"R__r.sql": logs("${who}")},
			[]flywayRow{ran("R__r.sql", "you")}, "you me"},
		"schema placeholders": {
			files{"R__r.sql": "\n" + logs("${tenant}-${WHO}-${flyway:defaultSchema}${tenant}") + "\r\n"},
			[]flywayRow{ran("R__r.sql", "fly-me-flyfly")}, "fly-me-flyfly"},
		"changed beside a schema placeholder": {
			files{"R__r.sql": logs("${tenant}2")},
			[]flywayRow{ran("R__r.sql", "fly1")}, "fly1 fly2"},
		"checksum from before Flyway summed replaced text": {
			files{"R__r.sql": logs("${who}")},
			[]flywayRow{ran("R__r.sql", "${who}")}, "${who}"},
		"pending version": {
			files{"V2__b.sql": logs("b"), "R__r.sql": logs("r")},
			[]flywayRow{ran("R__r.sql", "r")}, "r b"},
		"changed before unchanged": {
			files{"R__a.sql": logs("a2"), "R__b.sql": logs("b")},
			[]flywayRow{ran("R__a.sql", "a1"), ran("R__b.sql", "b")}, "a1 b a2"},
		"one text under two names": {
			files{"R__A.sql": logs("x"), "R__a.sql": logs("x")},
			[]flywayRow{ran("R__A.sql", "x")}, "x x"},
		"moved and changed back": {
			files{"sub/R__r.sql": logs("1")},
			[]flywayRow{ran("R__r.sql", "1"), ran("sub/R__r.sql", "2")}, "1 2 1"},
		"baseline under its old name": {
			files{"V2__b.sql": logs("b"), "V3__c.sql": logs("c"), "V4__d.sql": logs("d")},
			[]flywayRow{{"SQL_STATE_SCRIPT", "S3__all.sql", logs("all")}}, "all d"},
		"highest baseline": {
			files{"V2__b.sql": logs("b"), "V3__c.sql": logs("c")},
			[]flywayRow{{"SQL_BASELINE", "B3__all.sql", logs("all")}, {"BASELINE", "B2__x", ""}}, "all"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.flywaySchema("fly", append([]flywayRow{flywayFirst}, c.rows...)...)
			equal(t, f.adoptAndMigrate(f.imported(c.scripts)), c.want)
		})
	}
}

func TestAFlywayHistoryThatTheFilesDoNotExplainIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		rows []flywayRow
		want string
	}{
		"another script":  {[]flywayRow{{"SQL", "V2__old.sql", logs("old")}}, `"V2__old.sql" had another text`},
		"unknown type":    {[]flywayRow{{"NOVEL", "V2__b.sql", ""}}, `the type "NOVEL"`},
		"lost repeatable": {[]flywayRow{{"JDBC", "R__java", ""}}, "no file has `-- +tenantmig flyway r none name="},
		"undone baseline": {
			[]flywayRow{{"BASELINE", "B2__x", ""}, {"UNDO_SQL", "U2__b.sql", ""}}, "which the baseline 2 covers"},
		"hole": {[]flywayRow{{"SQL", "V3__c.sql", logs("c")}}, "00002_b.sql is missing"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			f.flywaySchema("fly", append([]flywayRow{flywayFirst}, c.rows...)...)
			migrations := f.imported(files{"V2__b.sql": logs("b"), "V3__c.sql": logs("c")})
			contains(t, f.adoptAndMigrate(migrations), "skipped: ", c.want)
		})
	}
}

func TestTheLineThatARefusalNamesGetsTheSchemaAdopted(t *testing.T) {
	f := newFleet(t)
	f.flywaySchema("fly", flywayFirst, flywayRow{"SQL", "V2__b.sql", logs("b")},
		flywayRow{"JDBC", "R__java", ""}, flywayRow{"SCRIPT", "R__shell.sh", logs("shell")})
	migrations := f.imported(files{"V2__b.sql": logs("b") + " -- mended"})
	for _, name := range []string{"00002_b.sql", "00003_java.sql", "00004_shell.sql"} {
		quoted := strings.Split(f.adoptAndMigrate(migrations), "`")
		if len(quoted) < 3 {
			t.Fatal(quoted)
		}
		migrations[name] = quoted[1] + "\n" + up + logs("again")
	}
	// A script may be split over files.
	migrations["00005_shell_too.sql"] = migrations["00004_shell.sql"]
	equal(t, f.adoptAndMigrate(migrations), "b shell")
}

// firstImported is a repeatable script as the first importer wrote it: with a checksum and no more.
func firstImported(original, what string) string {
	return fmt.Sprint("-- +tenantmig flyway r ", flywaySum(logs(original)), "\n", up, logs(what))
}

func TestFilesFromTheFirstImporterAreStillAdopted(t *testing.T) {
	f := newFleet(t)
	f.flywaySchema("fly", flywayFirst,
		flywayRow{"SQL", "R__r.sql", logs("r")}, flywayRow{"SQL", "R__same.sql", logs("same")})
	equal(t, f.adoptAndMigrate(files{
		"00001_log.sql":     "-- +tenantmig flyway 1\n" + up + flywayLog,
		"00002_b.sql":       "-- +tenantmig flyway 2\n" + up + logs("b"),
		"00003_new.sql":     firstImported("same", "new"),
		"00004_renamed.sql": firstImported("r", "r"),
		"00005_same.sql":    firstImported("same", "same"),
	}), "r same b new")
}

func TestAFileFromTheFirstImporterIsNotRunAgainOnAGuess(t *testing.T) {
	f := newFleet(t)
	f.flywaySchema("fly", flywayFirst, flywayRow{"SQL", "R__who.sql", logs("me")})
	again := f.imported(files{"R__who.sql": logs("${who}")})
	first := again.with("00002_who.sql", firstImported("${who}", "me"))
	f.seed(first, "fresh")
	contains(t, f.adoptAndMigrate(first), "skipped: ", "00002_who.sql", "import the scripts again")
	f.ok(second(f.connect(again).Fleet().Repair(f.ctx)))
	equal(t, f.adoptAndMigrate(again), "me")
}

func TestASchemaThatIsBehindItsRepeatablesCatchesUp(t *testing.T) {
	f := newFleet(t)
	migrations := f.imported(files{"V2__b.sql": logs("b"), "R__r.sql": logs("r")})
	for _, schema := range []string{"fly_request", "fly_goose", "fly_rollout"} {
		f.flywaySchema(schema, flywayFirst, flywayRow{"SQL", "R__r.sql", logs("r")})
	}
	f.ok(second(f.open(migrations).Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "fly_*"})))

	const log = "SELECT string_agg(what, ' ' ORDER BY n) FROM "
	m := f.open(migrations)
	equal(t, f.value(f.as(m, "fly_request"), m, log+"log"), "r b")
	f.ok(second(f.stockGoose("fly_goose", migrations, goose.WithAllowOutofOrder(true)).Up(f.ctx)))
	equal(t, f.text(log+"fly_goose.log"), "r b")
	f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{To: 2})))
	equal(t, f.text(log+"fly_rollout.log"), "r b")
	equal(t, f.text(log+"fly_goose.log"), "r b")
}

func TestAFileThatFlywayNeverHadIsStillLateBehindARepeatable(t *testing.T) {
	f := newFleet(t)
	f.flywaySchema("fly", flywayFirst, flywayRow{"SQL", "R__r.sql", logs("r")})
	migrations := f.imported(files{"V2__b.sql": "", "R__r.sql": logs("r")}).with("00002_b.sql", up+logs("b"))
	contains(t, f.adoptAndMigrate(migrations), "skipped: ", "00002_b.sql is missing")
}

func TestAFlywayHistoryThatCannotBeReadGivesWayToABaseline(t *testing.T) {
	f := newFleet(t)
	f.flywaySchema("fly", flywayFirst, flywayRow{"NOVEL", "V2__b.sql", logs("b")})
	migrations := f.imported(files{"V2__b.sql": logs("b"), "V3__c.sql": logs("c")})
	contains(t, f.adoptAndMigrate(migrations), "move this table out of the schema")
	f.Exec("ALTER TABLE fly.flyway_schema_history SET SCHEMA public")
	f.ok(second(f.open(migrations).Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "fly", Baseline: 2})))
	equal(t, f.adoptAndMigrate(migrations), "b c")
}
