package integration

import (
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

var rehomeAdvice = regexp.MustCompile("`tenantmig repair --rehome ([^`]+)`")

// advisedRehoming returns the options that the status advises.
func (f *fleet) advisedRehoming(m *tenantmig.Migrator) tenantmig.RepairOptions {
	f.t.Helper()
	f.awaitProblem(m, "--rehome")
	return tenantmig.RepairOptions{Rehome: rehomeAdvice.FindStringSubmatch(f.problems(m))[1]}
}

func TestACopyThatHoldsAllItsDataJustWorks(t *testing.T) {
	s := newProduction(t)
	s.prod.signUp(s.live, "acme", homeSchema, "prod")
	s.prod.signUp(s.live, "globex", homeSchema, "prod")
	s.copyToStaging()
	f := s.staging
	m := f.open(history(2))
	f.ok(f.write(m, "acme", "staging"))
	f.ok(second(m.Tenants().Move(f.ctx, "acme", tenantmig.MoveOptions{})))
	f.ok(m.Tenants().Delete(f.ctx, "globex"))
	equal(t, f.tokens(m, "acme"), "prod staging")
	equal(t, f.problems(m), "")

	// Production sees staging's dedicated database, which has acme's ID and came from acme's schema.
	equal(t, found(s.prod.repair(s.live, tenantmig.RepairOptions{})), "")
	equal(t, s.prod.tokens(s.live, "acme")+s.prod.tokens(s.live, "globex"), "prodprod")
}

func TestStagingCannotRehomeProductionsDatabases(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	tool := f.connect(history(1))
	advice := f.advisedRehoming(tool)
	f.fails(second(tool.Fleet().RepairWith(f.ctx, advice)), tenantmig.ErrRefused, s.prod.Name)
	f.ok(s.live.Close())
	f.fails(second(tool.Fleet().RepairWith(f.ctx, advice)), tenantmig.ErrRefused, s.prod.Name)
	s.live = s.prod.open(history(1))
	s.productionIsUntouched()
}

func TestARenamedDatabaseTakesOneStep(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, empowered(pgtest.NewOn(t, pgtest.NewServer(t))))
	servers := serverAt(empowered(pgtest.NewSecond(t)).URL)
	m := f.open(history(1), servers)
	f.signUpEveryKind(m)
	f.ok(m.Close())
	other := f.Sibling()
	other.Admin("ALTER DATABASE " + f.Name + " ALLOW_CONNECTIONS false")
	other.Admin("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '" + f.Name + "'")
	other.Admin("ALTER DATABASE " + f.Name + " RENAME TO renamed")
	other.Admin("ALTER DATABASE renamed ALLOW_CONNECTIONS true")
	renamed := func(c *tenantmig.Config) { c.DatabaseURL = strings.Replace(f.URL, "/"+f.Name+"?", "/renamed?", 1) }

	m = f.open(history(1), servers, renamed)
	equal(t, get(m, "near")+", "+get(m, "away"), "200 1, 503 tenant_unavailable")
	tool := f.connect(history(1), servers, renamed)
	advice := f.advisedRehoming(tool)
	mistyped := tenantmig.RepairOptions{Rehome: "0123456789ab"}
	f.fails(second(tool.Fleet().RepairWith(f.ctx, mistyped)), tenantmig.ErrRefused)
	dry := f.repair(tool, tenantmig.RepairOptions{Rehome: advice.Rehome, DryRun: true})
	equal(t, get(m, "away"), "503 tenant_unavailable")
	equal(t, f.repair(tool, advice).Rehomed, dry.Rehomed)
	f.servesEveryKind(m)
	f.awaitText("the problems", "", func() string { return f.problems(m) })
}

// dumpedToNewServer restores all of db's server on a new one, and returns db's URL there.
func dumpedToNewServer(t *testing.T, db *pgtest.DB) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "pg_dumpall", "--dbname="+db.AdminURL)
	password, _ := must(url.Parse(db.AdminURL)).User.Password()
	cmd.Env = append(os.Environ(), "PGPASSWORD="+password)
	// The new server's superuser keeps its password.
	dump := regexp.MustCompile("ALTER ROLE postgres WITH .*").ReplaceAll(output(t, cmd), nil)
	empty := pgtest.NewOn(t, pgtest.NewDumpableServer(t))
	admin := &fleet{DB: &pgtest.DB{Database: &pgtest.Database{URL: empty.AdminURL}}, t: t, ctx: t.Context()}
	admin.psql(dump)
	address := must(url.Parse(db.URL))
	address.Host = must(url.Parse(empty.URL)).Host
	return address.String()
}

func TestARestoreOfEverythingToNewServersTakesOneStep(t *testing.T) {
	t.Parallel()
	f := fleetOn(t, empowered(pgtest.NewOn(t, pgtest.NewDumpableServer(t))))
	far := empowered(pgtest.NewOn(t, pgtest.NewDumpableServer(t)))
	old := f.open(history(1), serverAt(far.URL))
	f.signUpEveryKind(old)
	homeURL, farURL := dumpedToNewServer(t, f.DB), dumpedToNewServer(t, far)
	home := func(c *tenantmig.Config) { c.DatabaseURL = homeURL }

	// With the old URL of the far server, it would take tenants that are in use.
	halfway := f.connect(history(1), home, serverAt(far.URL))
	advice := f.advisedRehoming(halfway)
	_, _ = halfway.Fleet().RepairWith(f.ctx, advice)
	f.servesEveryKind(f.open(history(1), serverAt(far.URL)))

	f.repair(f.connect(history(1), home, serverAt(farURL)), advice)
	m := f.open(history(2), home, serverAt(farURL))
	f.servesEveryKind(m)
	f.ok(m.Tenants().Delete(f.ctx, "away-big"))
	f.ok(second(m.Tenants().Move(f.ctx, "away", backHome)))
	f.servesEveryKind(old)
}

// A pg_upgrade changes a server's identity as this does.
func TestOnANewServerProductionAndStagingEachGetTheirOwn(t *testing.T) {
	t.Parallel()
	s := &staged{prod: fleetOn(t, empowered(pgtest.NewOn(t, pgtest.NewDumpableServer(t))))}
	s.live = s.prod.open(history(1))
	s.prod.signUp(s.live, "small", homeSchema, "prod")
	s.prod.signUp(s.live, "big", homeDatabase, "prod")
	s.copyToStaging()
	f := s.staging
	m := f.open(history(1))
	f.ok(f.write(m, "small", "staging"))
	f.ok(second(m.Tenants().Move(f.ctx, "small", tenantmig.MoveOptions{})))
	f.signUp(m, "trial", homeDatabase, "staging")
	prodURL := dumpedToNewServer(t, s.prod.DB)
	prod := func(c *tenantmig.Config) { c.DatabaseURL = prodURL }
	staging := func(c *tenantmig.Config) {
		c.DatabaseURL = strings.Replace(prodURL, "/"+s.prod.Name+"?", "/"+f.Name+"?", 1)
	}

	advice := f.advisedRehoming(f.connect(history(1), staging))
	must(f.connect(history(1), staging).Fleet().RepairWith(f.ctx, advice))
	for range 2 {
		f.repair(f.connect(history(1), prod), advice)
	}
	s.live = f.open(history(1), prod)
	s.productionIsUntouched()
	equal(t, get(s.live, "trial"), "404 tenant_not_found")
	m = f.open(history(1), staging)
	equal(t, f.tokens(m, "small")+", "+f.tokens(m, "trial"), "prod staging, staging")
	contains(t, get(m, "big"), "503")
}

func TestARenamedRegistrySchemaTakesOneStep(t *testing.T) {
	f, _, servers := twoServers(t)
	m := f.open(history(1), servers)
	f.signUpEveryKind(m)
	f.ok(m.Close())
	f.Exec("ALTER SCHEMA global RENAME TO renamed")
	tool := f.connect(history(1), servers, registryIn("renamed"))
	f.repair(tool, f.advisedRehoming(tool))
	m = f.open(history(1), servers, registryIn("renamed"))
	f.servesEveryKind(m)
	f.ok(m.Tenants().Delete(f.ctx, "near"))
}
