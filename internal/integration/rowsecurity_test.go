package integration

import (
	"context"
	"database/sql"
	"testing"

	"github.com/tenantmig/tenantmig"
)

const (
	currentTenant = "current_setting('app.current_tenant_id', true)"
	ownRows       = "tenant_id = " + currentTenant
	notesTable    = "CREATE TABLE notes (tenant_id text NOT NULL DEFAULT " + currentTenant +
		", body text, n int DEFAULT 1);\n"
	forceNotes = "ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;\n"
	safeNotes  = notesTable + forceNotes + "CREATE POLICY own ON notes USING (" + ownRows + ");\n"
)

var inSharedTables = tenantmig.CreateOptions{Isolation: tenantmig.SharedTables}

func block(sql string) string {
	return "-- +goose StatementBegin\n" + sql + ";\n-- +goose StatementEnd\n"
}

// seedNotes gives a and b, in shared tables, and own, in a schema, a note each.
func (f *fleet) seedNotes(migrations files) {
	f.t.Helper()
	m := f.open(migrations)
	f.ok(second(m.Tenants().Create(f.ctx, "a", inSharedTables)))
	f.ok(second(m.Tenants().Create(f.ctx, "b", inSharedTables)))
	f.create(m, "own")
	for _, id := range []string{"a", "b", "own"} {
		f.ok(second(m.DB().Exec(f.as(m, id), "INSERT INTO notes (body) VALUES ($1)", id)))
	}
	f.ok(m.Close())
}

// notes returns the values of n that each tenant of seedNotes sees.
func (f *fleet) notes(m *tenantmig.Migrator) (seen string) {
	f.t.Helper()
	for _, id := range []string{"a", "b", "own"} {
		seen += f.value(f.as(m, id), m, "SELECT array_agg(n)::text FROM notes")
	}
	return seen
}

func TestAMigrationSeesEveryRowUnderForcedPolicies(t *testing.T) {
	const bump = "UPDATE notes SET n = n + 1;\n"
	const become = "PERFORM set_config('app.current_tenant_id', t, true); "
	const everyone = "DO $$ DECLARE t text; BEGIN FOREACH t IN ARRAY '{a,b,own}'::text[] LOOP "
	swallow := "BEGIN " + bump + " EXCEPTION WHEN OTHERS THEN NULL; END"
	for name, c := range map[string]struct{ file, want string }{
		"an update": {up + bump, "{2}{2}{2}"},
		"no transaction": {
			noTx + "CREATE TEMP TABLE by AS SELECT 1 d;\nUPDATE notes SET n = n + d FROM by;", "{2}{2}{2}",
		},
		"a copy of a table": {
			up + "CREATE TEMP TABLE c AS TABLE notes;\nTRUNCATE notes;\nINSERT INTO notes TABLE c;\n" + bump,
			"{2}{2}{2}",
		},
		"a renamed table": {
			up + bump + "ALTER TABLE notes RENAME TO x;\nUPDATE x SET n = n + 1;\nALTER TABLE x RENAME TO notes;",
			"{3}{3}{3}",
		},
		"lifted by the file": {up + bump + "ALTER TABLE notes NO FORCE ROW LEVEL SECURITY;\n" + bump +
			forceNotes + bump,
			"{4}{4}{4}"},
		"a savepoint":       {up + bump + "SAVEPOINT s;\n" + forceNotes + "ROLLBACK TO s;", "{2}{2}{2}"},
		"a swallowed error": {up + block("DO $$ "+swallow+" $$"), "{2}{2}{2}"},
		"a function that swallows": {
			up + block("CREATE FUNCTION fill() RETURNS void LANGUAGE plpgsql AS $$ "+swallow+" $$") + "SELECT fill();",
			"{2}{2}{2}",
		},
		"a deferred trigger": {
			up + block("CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "+bump+
				" RETURN NULL; END $$") +
				"CREATE TABLE x ();\nCREATE CONSTRAINT TRIGGER t AFTER INSERT ON x INITIALLY DEFERRED " +
				"FOR EACH ROW EXECUTE FUNCTION t();\nINSERT INTO x DEFAULT VALUES;",
			"{2}{2}{2}",
		},
		"a setting that no policy reads": {up + "SET LOCAL app.author = 'deploy';\n" + bump, "{2}{2}{2}"},
		"a file that chooses one tenant": {
			up + bump + "SET LOCAL app.current_tenant_id = 'a';\nSET LOCAL row_security = on;\n" + bump, "{3}{2}{2}",
		},
		"a seed under a tenant": {
			up + "SET LOCAL app.current_tenant_id = 'system';\nINSERT INTO notes (body) VALUES ('seed');\n" +
				"ALTER TABLE notes ADD extra int;\nRESET app.current_tenant_id;\n" + bump,
			"{2}{2}{2}",
		},
		"a loop over the tenants": {up + block(everyone+become+bump+" END LOOP; END $$"), "{2}{2}{2}"},
		"a block that commits": {
			noTx + block("DO $$ BEGIN COMMIT; SET app.current_tenant_id = 'a'; "+bump+" END $$") +
				"RESET app.current_tenant_id;\n" + bump,
			"{3}{2}{2}",
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			base := files{"1_notes.sql": up + safeNotes}
			f.seedNotes(base)
			m := f.open(base.with("2_change.sql", c.file))
			for _, finding := range must(m.Fleet().Check(f.ctx, tenantmig.CheckOptions{Tenant: "a"})) {
				equal(t, finding.Kind == "fails", false)
			}
			equal(t, f.notes(m), c.want)
			equal(t, f.text("SELECT count(*) FROM pg_class WHERE relname = 'notes' AND relforcerowsecurity"), "2")
		})
	}
}

func TestAGoMigrationSeesEveryRowUnlessItChoosesATenant(t *testing.T) {
	f := newFleet(t)
	base := files{"1_notes.sql": up + safeNotes}
	f.seedNotes(base)
	const bump = "UPDATE notes SET n = n + 1"
	m := f.open(base, goTx(2, func(ctx context.Context, tx *sql.Tx) error {
		must(tx.ExecContext(ctx, bump))
		must(tx.ExecContext(ctx, "SELECT set_config($1, $2, true)", "app.current_tenant_id", "a"))
		must(tx.ExecContext(ctx, "SET LOCAL row_security = on"))
		return second(tx.ExecContext(ctx, bump))
	}))
	equal(t, f.notes(m), "{3}{2}{2}")
}

func TestAMigrationThatCannotSeeEveryRowFails(t *testing.T) {
	const bump = "UPDATE notes SET n = n + 1"
	goCommits := goTx(2, func(ctx context.Context, tx *sql.Tx) error {
		must(tx.ExecContext(ctx, "SELECT count(*) FROM notes"))
		must(tx.ExecContext(ctx, "COMMIT"))
		return nil
	})
	goAlone := func(c *tenantmig.Config) {
		c.GoMigrations = append(c.GoMigrations, goDB(2, func(ctx context.Context, db *sql.DB) error {
			return second(db.ExecContext(ctx, bump))
		}))
	}
	withFile := func(text string) option {
		return func(c *tenantmig.Config) {
			c.Migrations = files{"1_notes.sql": up + safeNotes, "2_change.sql": text}.fs()
		}
	}
	hiddenLoop := block("CREATE FUNCTION become(t text) RETURNS text LANGUAGE sql AS "+
		"$$ SELECT set_config('app.current_tenant_id', t, true) $$") +
		block("DO $$ BEGIN PERFORM become('a'); "+bump+"; PERFORM become('b'); "+bump+"; END $$")
	for name, c := range map[string]struct {
		build option
		says  string
	}{
		"a block that commits": {withFile(noTx + block("DO $$ BEGIN COMMIT; "+bump+"; END $$")), "every row"},
		"a backfill after a seed": {
			withFile(up + "SET LOCAL app.current_tenant_id = 'a';\nINSERT INTO notes (body) VALUES ('');\n" +
				bump + ";"),
			"every row",
		},
		"a tenant chosen in hiding":  {withFile(up + hiddenLoop), "row_security = on"},
		"Go outside a transaction":   {goAlone, "every row"},
		"Go that commits by its SQL": {goCommits, "ended the transaction"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			base := files{"1_notes.sql": up + safeNotes}
			f.seedNotes(base)
			f.fails(second(f.open(base, c.build).Ensure(f.ctx, "a")), tenantmig.ErrMigrationFailed, c.says)
			equal(t, f.notes(f.open(base)), "{1}{1}{1}")
		})
	}
}

func TestAForeignKeyIsCheckedOnRowsThatPoliciesHide(t *testing.T) {
	f := newFleet(t)
	base := files{"1_notes.sql": up + safeNotes + "CREATE TABLE numbers (n int PRIMARY KEY);"}
	f.seedNotes(base)
	m := f.open(base.with("2_key.sql", up+"ALTER TABLE notes ADD FOREIGN KEY (n) REFERENCES numbers;"))
	f.fails(second(m.Ensure(f.ctx, "a")), tenantmig.ErrMigrationFailed, "23503")
}

func TestANewTenantIsBuiltByFilesThatThePoliciesHideNothingFrom(t *testing.T) {
	f := newFleet(t)
	const bump = "UPDATE notes SET n = n + 1;"
	m := f.open(files{
		"1_notes.sql":   up + safeNotes,
		"2_batches.sql": noTx + block("DO $$ BEGIN "+bump+" COMMIT; END $$"),
		"3_seed.sql": up +
			"SET LOCAL app.current_tenant_id = 'own';\nINSERT INTO notes (body) VALUES ('');\n" + bump,
	})
	f.create(m, "own")
	equal(t, f.value(f.as(m, "own"), m, "SELECT n::text FROM notes"), "2")
}
