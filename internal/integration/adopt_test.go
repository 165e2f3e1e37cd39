package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/flyway"
)

func adopted(a tenantmig.Adoption) string {
	var parts []string
	for _, t := range a.Adopted {
		parts = append(parts, fmt.Sprint(t.ID, "@", t.Version))
	}
	return strings.Join(parts, " ")
}

func TestAdoptTakesGooseHistoriesAndReportsTheRest(t *testing.T) {
	f := newFleet(t)
	f.ok(second(f.stockGoose("shop_a", history(3)).Up(f.ctx)))
	f.ok(second(f.stockGoose(`"shop_B ""x"`, history(2)).Up(f.ctx)))
	f.ok(second(f.stockGoose("shop_named", history(2), goose.WithTableName("versions")).Up(f.ctx)))
	f.ok(second(f.stockGoose("shop_bare", history(1), goose.WithDisableVersioning(true)).Up(f.ctx)))
	f.ok(second(f.stockGoose("shop_holed", history(3)).Up(f.ctx)))
	f.Exec(`DELETE FROM shop_holed.goose_db_version WHERE version_id = 2;
		CREATE SCHEMA shop_empty; CREATE SCHEMA unrelated;
		INSERT INTO shop_a.goose_db_version (version_id, is_applied) VALUES (4, true), (4, false)`)
	o := tenantmig.AdoptOptions{
		Schemas: "shop_*",
		ID:      func(s string) string { return strings.TrimPrefix(s, "shop_") },
		DryRun:  true,
	}

	preview := must(f.connect(history(3)).Tenants().Adopt(f.ctx, o))
	equal(t, adopted(preview), `B "x@2 a@3`)
	equal(t, f.text("SELECT to_regnamespace('global')"), "")

	m := f.open(history(3))
	o.DryRun = false
	result := must(m.Tenants().Adopt(f.ctx, o))
	equal(t, fmt.Sprint(result.Skipped), fmt.Sprint(preview.Skipped))
	contains(t, fmt.Sprint(result.Skipped),
		"shop_bare it has neither", "shop_holed 2_step.sql is missing", "shop_named", "shop_empty")
	typo := tenantmig.AdoptOptions{Schemas: "shop_named", Table: "no_such_table", Baseline: 3}
	contains(t, fmt.Sprint(must(m.Tenants().Adopt(f.ctx, typo)).Skipped),
		"seems to have the history table shop_named.versions")
	o.Table = "versions"
	equal(t, adopted(must(m.Tenants().Adopt(f.ctx, o))), "named@2")
	o.Baseline = 1
	result = must(m.Tenants().Adopt(f.ctx, o))
	equal(t, fmt.Sprint(adopted(result), result.Already, len(result.Skipped)), "bare@13 2")

	f.Exec("DELETE FROM shop_a.goose_db_version WHERE version_id = 4")
	f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{})))
	f.at(3, "a", `B "x`, "named", "bare")
	equal(t, len(must(m.Fleet().Drift(f.ctx, tenantmig.DriftOptions{})).Groups), 0)
	f.fails(f.openError(history(3).with("1_base.sql", up)), nil, "1_base.sql was edited")
}

func TestAdoptGivesNoTwoSchemasOneID(t *testing.T) {
	f := newFleet(t)
	for _, schema := range []string{"s_a1", "s_a2", "s_b1"} {
		f.ok(second(f.stockGoose(schema, history(1)).Up(f.ctx)))
	}
	m := f.open(history(1))
	f.create(m, "b")
	firstLetter := func(s string) string { return s[2:3] }
	result := must(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "s_*", ID: firstLetter}))
	equal(t, fmt.Sprint(len(result.Adopted), len(result.Skipped)), "0 3")
	f.fails(second(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "typo*"})),
		tenantmig.ErrRefused, "no schema matches")
}

func TestAFlywayFleetIsImportedAndAdopted(t *testing.T) {
	f := newFleet(t)
	converted, problems, err := flyway.Convert(files{
		"V1__base.sql": "CREATE SCHEMA IF NOT EXISTS ${tenant};\r\n" +
			"CREATE TABLE ${tenant}.notes (body text DEFAULT '${greeting} -- x');\r\n" +
			"CREATE TYPE mood AS ENUM ('ok')",
		"V1_2__func.sql": "/* two\nlines */\n" +
			"CREATE FUNCTION \"${tenant}\".total() RETURNS bigint LANGUAGE plpgsql AS $$\n" +
			"BEGIN\n  RETURN (SELECT count(*) FROM ${tenant}.notes);\nEND $$;",
		"U1_2__func.sql":       "DROP FUNCTION total;",
		"sub/V1.10__index.sql": "CREATE INDEX CONCURRENTLY ON ${flyway:defaultSchema}.notes (body);",
		"V2__enum.sql": "ALTER TYPE mood ADD VALUE 'great';\n" +
			"INSERT INTO notes VALUES ('great'::mood), (DEFAULT);",
		"R__view.sql": "CREATE OR REPLACE VIEW v AS SELECT total();",
	}.fs(), flyway.Options{
		SchemaPlaceholders: []string{"tenant"},
		Placeholders:       map[string]string{"greeting": "hi"},
	})
	f.ok(err)
	equal(t, len(problems), 0)
	imported := files{}
	for _, file := range converted {
		imported[file.Name] = file.Text
	}
	for schema, c := range map[string]struct {
		upTo int64
		rows string
	}{
		"fly_new": {2, "(1, NULL, 'SCHEMA', '', true), (2, '1', 'SQL', '', true), " +
			"(3, '1.2', 'SQL', '', true), (4, '1.10', 'SQL', '', true), (5, '1.10', 'UNDO_SQL', '', true)"},
		"fly_based":  {4, "(1, '1.10', 'BASELINE', '', true), (2, '2.0', 'SQL', '', true)"},
		"fly_failed": {1, "(1, '1', 'SQL', '', true), (2, '1.2', 'SQL', 'V1_2__func.sql', false)"},
		"fly_alien":  {1, "(1, '1', 'SQL', '', true), (2, '7', 'JDBC', '', true)"},
	} {
		provider := f.stockGoose(schema, imported)
		f.ok(second(provider.UpTo(f.ctx, c.upTo)))
		f.Exec(fmt.Sprintf(`DROP TABLE %s.goose_db_version; CREATE TABLE %[1]s.flyway_schema_history AS
			SELECT *, 0 AS checksum, '' AS installed_by, 0 AS execution_time
				FROM (VALUES %s) v (installed_rank, version, type, script, success)`, schema, c.rows))
	}
	m := f.open(imported)
	result := must(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "fly_*"}))
	equal(t, adopted(result), "fly_based@4 fly_new@2")
	contains(t, fmt.Sprint(result.Skipped), "V1_2__func.sql\" failed", "+tenantmig flyway 7")
	f.create(m, "fresh")
	for _, id := range []string{"fly_new", "fly_based", "fresh"} {
		equal(t, f.value(f.as(m, id), m, "SELECT total || string_agg(body, ',') FROM v, notes GROUP BY total"),
			"2great,hi -- x")
	}
}
