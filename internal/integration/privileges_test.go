package integration

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/internal/source"
)

const snapshotName = "tenantmig.snapshot"

// guarded is a fleet with two more roles. Its SQL calls them {anon} and {low}, and the migrating role {self}.
type guarded struct {
	*fleet
	anon, low string
}

func newGuarded(t *testing.T) *guarded { return guardedOn(t, pgtest.NewDumpable(t)) }

func guardedOn(t *testing.T, db *pgtest.DB) *guarded {
	f := fleetOn(t, empowered(db))
	g := &guarded{fleet: f, anon: f.Name + "_anon", low: f.Name + "_low"}
	g.Admin(g.sql("CREATE ROLE {anon}; CREATE ROLE {low}; GRANT {anon}, {low} TO {self}"))
	return g
}

// elsewhere returns another database of the server, which another role migrates.
func (g *guarded) elsewhere() *guarded {
	db := empowered(pgtest.NewOn(g.t, g.Server()))
	other := &guarded{fleet: fleetOn(g.t, db), anon: g.anon, low: g.low}
	other.Admin(other.sql("GRANT {anon}, {low} TO {self}"))
	g.t.Cleanup(func() { other.Admin(other.sql("REVOKE {anon}, {low} FROM {self}")) })
	return other
}

func (g *guarded) sql(text string) string {
	return strings.NewReplacer("{anon}", g.anon, "{low}", g.low, "{self}", g.Name).Replace(text)
}

func (g *guarded) files(steps ...string) files {
	all := history(1)
	for _, step := range steps {
		all = all.then(g.sql(step))
	}
	return all
}

// onSchema is a statement in which %I stands for the tenant's schema.
func onSchema(sql string) string {
	return "DO $$ BEGIN EXECUTE format('" + sql + "', current_schema()); END $$;\n"
}

const (
	openDefaults = `ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {anon};
		ALTER DEFAULT PRIVILEGES GRANT USAGE ON SEQUENCES TO {anon};
		ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO {anon};
		ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO {anon};`
	closedDefaults = `ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
		ALTER DEFAULT PRIVILEGES REVOKE USAGE ON TYPES FROM PUBLIC;`
	objects = `CREATE TABLE secret (id serial, body text);
CREATE TABLE lent (id serial);
CREATE SEQUENCE counter;
CREATE TYPE mood AS ENUM ('ok');
CREATE VIEW peek AS SELECT id FROM lent;
CREATE FUNCTION who() RETURNS text SECURITY DEFINER RETURN 'x';
CREATE FUNCTION plain() RETURNS int RETURN 1;
`
	revokeAnon = "REVOKE ALL ON secret FROM {anon};\n"
)

var lockDown = revokeAnon + onSchema("GRANT USAGE, CREATE ON SCHEMA %I TO {low}") + `
GRANT SELECT (id) ON secret TO {anon};
GRANT INSERT ON secret TO {low} WITH GRANT OPTION;
REVOKE EXECUTE ON FUNCTION who() FROM PUBLIC, {anon};
REVOKE USAGE ON TYPE mood FROM PUBLIC;
ALTER FUNCTION who() OWNER TO {low};
ALTER TABLE lent OWNER TO {low};
ALTER VIEW peek OWNER TO {low};
ALTER SEQUENCE counter OWNER TO {low};
ALTER TYPE mood OWNER TO {low};
` + onSchema("REVOKE CREATE ON SCHEMA %I FROM {low}") +
	onSchema("ALTER DEFAULT PRIVILEGES IN SCHEMA %I GRANT SELECT ON TABLES TO {low}")

var notCompared = regexp.MustCompile(`(?m)^(--|\\|COMMENT ON SCHEMA ).*\n`)

// dumpOf returns the sorted paragraphs of a tenant's pg_dump, less its schema's name.
func (f *fleet) dumpOf(id string) []string {
	f.t.Helper()
	name := strings.Trim(f.schema(id), `"`)
	address := must(url.Parse(f.AdminURL))
	if f.text("SELECT count(*) FROM pg_database WHERE datname = $1", name) == "1" {
		address.Path = "/" + name
	}
	dump := output(f.t, exec.CommandContext(f.ctx, "pg_dump", "--schema="+name, "--inserts",
		"--exclude-table-data=*.goose_db_version*", "--dbname="+address.String()))
	text := strings.ReplaceAll(notCompared.ReplaceAllString(string(dump), ""), name, "TENANT")
	statements := strings.Split(text, ";\n")
	for i := range statements {
		statements[i] = strings.TrimSpace(statements[i])
	}
	slices.Sort(statements)
	return statements
}

func sameDump(t *testing.T, what string, got, want []string) {
	t.Helper()
	var differences []string
	for _, statement := range slices.Concat(got, want) {
		switch {
		case !slices.Contains(want, statement):
			differences = append(differences, "extra: "+statement)
		case !slices.Contains(got, statement):
			differences = append(differences, "missing: "+statement)
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s differs from a replay:\n%s", what, strings.Join(differences, "\n"))
	}
}

// logbook keeps what a Migrator logs.
type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logbook) hook(c *tenantmig.Config) {
	c.Logger = slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func (f *fleet) snapshotOf(all files) files {
	f.t.Helper()
	m := f.connect(all)
	defer m.Close()
	text, err := m.Fleet().Snapshot(f.ctx, tenantmig.SnapshotOptions{})
	f.ok(err)
	return all.with(snapshotName, string(text))
}

// createsAlike makes the tenants "replayed" and "restored", and compares them. It returns the log of the second.
func (f *fleet) createsAlike(all files, o tenantmig.CreateOptions, options ...option) string {
	f.t.Helper()
	bare := files{}
	for name, text := range all {
		if !strings.Contains(name, "snapshot") {
			bare[name] = text
		}
	}
	var log logbook
	for id, migrations := range map[string]files{"replayed": bare, "restored": all} {
		m := f.open(migrations, append(options, log.hook)...)
		f.ok(second(m.Tenants().Create(f.ctx, id, o)))
		f.ok(m.Close())
	}
	sameDump(f.t, "the restored tenant", f.dumpOf("restored"), f.dumpOf("replayed"))
	return log.String()
}

func (f *fleet) noDrift(m *tenantmig.Migrator, o tenantmig.DriftOptions) {
	f.t.Helper()
	drift, err := m.Fleet().Drift(f.ctx, o)
	f.ok(err)
	equal(f.t, fmt.Sprint(drift.Groups, drift.Skipped), "[] []")
}

func withTenantRoles(c *tenantmig.Config) { c.TenantRoles = true }

func TestARestoredTenantHasTheOwnersAndPrivilegesOfAReplay(t *testing.T) {
	t.Parallel()
	const used = "file=" + snapshotName + " version="
	const ownRole = "DO $$ BEGIN IF to_regrole(current_schema()) IS NOT NULL THEN " +
		"EXECUTE format('REVOKE DELETE ON secret FROM %I', current_schema()); END IF; END $$;"
	const ifLate = "DO $$ BEGIN IF to_regrole('{anon}_late') IS NOT NULL THEN " +
		"GRANT SELECT ON secret TO {anon}_late; END IF; END $$;"
	for name, c := range map[string]struct {
		file, dev, prod, says string
		scratch, roles        bool
		create                tenantmig.CreateOptions
	}{
		"no defaults":          {file: lockDown, says: used},
		"the same defaults":    {file: lockDown, dev: openDefaults, prod: openDefaults, scratch: true, says: used},
		"closed defaults":      {file: lockDown, dev: closedDefaults, prod: closedDefaults, scratch: true, says: used},
		"in place":             {file: lockDown, dev: openDefaults, prod: openDefaults, says: used},
		"defaults only here":   {file: revokeAnon, prod: openDefaults, says: "here, but not where"},
		"defaults only there":  {file: revokeAnon, dev: openDefaults, says: "written, but not here"},
		"files that set none":  {dev: openDefaults, prod: closedDefaults, roles: true, says: used},
		"a tenant's role":      {file: revokeAnon, dev: openDefaults, prod: openDefaults, roles: true, says: used},
		"a role and owners":    {file: lockDown, roles: true, says: "the tenant has a role"},
		"a file on that role":  {file: ownRole, roles: true, says: "2_step.sql may change"},
		"a dedicated database": {file: "GRANT SELECT ON secret TO {anon};", create: homeDatabase, says: used},
		"a role only here":     {file: ifLate, prod: "CREATE ROLE {anon}_late ROLE {self}", says: "_late exists here"},
		"the author by name":   {file: "GRANT SELECT ON secret TO {self};", says: "exists here"},
		"the author in a row":  {file: "INSERT INTO secret VALUES (1, current_user);", says: "exists here"},
		"the owner's own":      {file: "REVOKE UPDATE ON secret FROM CURRENT_USER;", says: used},
		"the history table":    {file: onSchema("GRANT SELECT ON ALL TABLES IN SCHEMA %I TO {anon}"), says: used},
		"an extra history table": {
			file:   onSchema("GRANT SELECT ON ALL TABLES IN SCHEMA %I TO {anon}"),
			create: tenantmig.CreateOptions{Extras: []string{"audit"}}, says: "has an extra set",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dev := newGuarded(t)
			prod := dev.elsewhere()
			dev.Exec(dev.sql(c.dev))
			if !c.scratch {
				dev.grant("NOCREATEDB")
			}
			all := dev.snapshotOf(dev.files(objects + c.file))
			dev.noScratchIsLeft()
			prod.Exec(prod.sql(c.prod))
			log := prod.createsAlike(all, c.create, func(config *tenantmig.Config) {
				config.TenantRoles = c.roles
				config.ExtraMigrations = map[string]fs.FS{"audit": files{"1_a.sql": up + "CREATE TABLE a ();"}.fs()}
			})
			contains(t, log, c.says)
		})
	}
}

func TestASnapshotRefusesPrivilegesThatItCannotRestore(t *testing.T) {
	t.Parallel()
	g := newGuarded(t)
	refusal := func(file string, o tenantmig.SnapshotOptions) error {
		return second(g.connect(g.files(objects, file)).Fleet().Snapshot(g.ctx, o))
	}
	for _, inPlace := range []bool{false, true} {
		g.fails(refusal(openDefaults, tenantmig.SnapshotOptions{InPlace: inPlace}),
			tenantmig.ErrRefused, "3_step.sql changes the default privileges of the whole database")
	}
	equal(t, g.text("SELECT count(*) FROM pg_default_acl"), "0")
	passedOn := onSchema("GRANT USAGE ON SCHEMA %I TO {low}") + "GRANT SELECT ON secret TO {low} WITH GRANT OPTION;\n" +
		"SET LOCAL ROLE {low};\nGRANT SELECT ON secret TO {anon};"
	g.fails(refusal(passedOn, tenantmig.SnapshotOptions{}),
		tenantmig.ErrRefused, "GRANTED BY", "choose a version")
	g.ok(refusal(passedOn, tenantmig.SnapshotOptions{To: 2}))
}

func TestASnapshotOfFormat1IsUsedOnlyWhereItIsRight(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ file, dump, says string }{
		"plain":      {says: "file=snapshot.sql version="},
		"a revoke":   {file: "REVOKE ALL ON t FROM {anon};", says: "1_t.sql may set some; write it again"},
		"its author": {dump: "GRANT ALL ON TABLE __tenantmig_schema__.t TO {low};\n", says: "holds the default"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGuarded(t)
			g.Exec(g.sql(openDefaults))
			all := files{"1_t.sql": g.sql(up + "CREATE TABLE t ();\n" + c.file)}
			text := format1(all, g.sql("CREATE TABLE __tenantmig_schema__.t ();\n"+c.dump))
			contains(t, g.createsAlike(all.with("snapshot.sql", text), tenantmig.CreateOptions{}), c.says)
		})
	}
}

// format1 writes a snapshot of one file as that format did.
func format1(all files, body string) string {
	file := must(source.Load(source.Input{Common: all.fs()})).Track(source.Common)[0]
	covered := sha256.Sum256(fmt.Appendln(nil, file.Version, file.Checksum))
	return fmt.Sprintf("-- tenantmig snapshot: format 1, version 1, files %x body %x\n%s",
		covered, sha256.Sum256([]byte(strings.TrimSpace(body))), body)
}

// These are the functions behind the goose command's up, status and fix.
func TestTheGooseCommandPassesOverTheSnapshot(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, pgtest.NewDumpable(t))
	dir := t.TempDir()
	for name, text := range f.snapshotOf(history(2)) {
		f.ok(os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	db := must(goose.OpenDBWithDriver("pgx", f.URL))
	defer db.Close()
	for _, command := range []string{"up", "status", "fix"} {
		f.ok(goose.RunContext(f.ctx, command, db, dir))
	}
	var log logbook
	f.create(f.open(nil, log.hook, func(c *tenantmig.Config) { c.Migrations = os.DirFS(dir) }), "acme")
	contains(t, log.String(), "file="+snapshotName)
}
