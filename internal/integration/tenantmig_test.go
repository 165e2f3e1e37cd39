package integration

import (
	"database/sql"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestOpenNamesTheRemedyForAWrongConfig(t *testing.T) {
	f := newFleet(t)
	for says, change := range map[string]option{
		"DatabaseURL is empty":          func(c *tenantmig.Config) { c.DatabaseURL = "" },
		"set Config.Migrations":         func(c *tenantmig.Config) { c.Migrations = nil },
		"hold no file":                  func(c *tenantmig.Config) { c.Migrations = files{}.fs() },
		"RequestTimeout is 10ns":        func(c *tenantmig.Config) { c.RequestTimeout = 10 },
		"LockTimeout is -1s":            func(c *tenantmig.Config) { c.LockTimeout = -time.Second },
		"the last migration is 1":       func(c *tenantmig.Config) { c.MinVersion = 7 },
		"DelayJitter is negative":       func(c *tenantmig.Config) { c.DelayJitter = -1 },
		"MaxConns is 3":                 func(c *tenantmig.Config) { c.MaxConns = 3 },
		"lists the registry's schema":   func(c *tenantmig.Config) { c.SharedSchemas = []string{"global"} },
		"which means DatabaseURL":       func(c *tenantmig.Config) { c.Servers = map[string]tenantmig.Server{"default": {URL: f.URL}} },
		"must come from goose.NewGoMig": func(c *tenantmig.Config) { c.GoMigrations = []*goose.Migration{nil} },
	} {
		f.fails(f.openError(history(1), change), nil, says)
	}
}

func TestNoErrorShowsAPassword(t *testing.T) {
	f := newFleet(t)
	wrong := regexp.MustCompile(`:[^:@/]+@`).ReplaceAllString(f.URL, ":hunter2@")
	for _, url := range []string{
		wrong,
		"postgres://u:hunter2@127.0.0.1:port/db",
		"postgres://u:hunter2%zz@127.0.0.1/db",
		"password=hunter2 port=x",
		"postgres://" + must(pgtest.FreeAddr()) + "/hunter2@x/db",
	} {
		err := f.openError(history(1), func(c *tenantmig.Config) { c.DatabaseURL = url })
		if err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestOpenLeavesAForeignTenantTableAlone(t *testing.T) {
	f := newFleet(t)
	f.Exec("CREATE SCHEMA global; CREATE TABLE global.tenant AS SELECT 'theirs' AS id")
	f.fails(f.openError(history(1)), nil, "is not tenantmig's", "Config.RegistrySchema")
	f.create(f.open(history(1), func(c *tenantmig.Config) { c.RegistrySchema = `Our "own" @. one` }), "acme")
	equal(t, f.text("SELECT string_agg(id, '') FROM global.tenant"), "theirs")
}

func TestManyInstancesOpenAnEmptyDatabaseAtOnce(t *testing.T) {
	f := newFleet(t)
	f.ok(each(tenants(12), 12, func(string) error { return f.openError(history(1)) }))
	equal(t, f.text("SELECT count(*) FROM global.tenant_instance"), "0")
}

func TestANewerRegistryWorksUnlessItIsMarkedIncompatible(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	f.Exec("INSERT INTO global.tenant_registry_version (version_id, is_applied) VALUES (99, true); " +
		"ALTER TABLE global.tenant ADD COLUMN novel int")
	equal(t, get(f.open(history(2)), "acme"), "200 2")
	f.Exec("UPDATE global.tenant_control SET oldest_format = 99")
	f.fails(f.openError(history(2)), nil, "upgrade tenantmig")
}

func TestTenantIDsAreOpaqueText(t *testing.T) {
	f := newFleet(t)
	long := strings.Repeat("x", 63)
	ids := []string{
		"9b2f6c1e-4a57-4d0b-8f3a-2c6e1d7b9a40", "Acme", "acme", "a-b", "a_b",
		`O'Reilly "Media"; DROP SCHEMA global --`, `back\slash $1 %s {a,b}`,
		"Müller", "日本語🙂", long + "1", long + "2", strings.Repeat("é", tenantmig.MaxIDLength/2),
		"public", "global", "pg_catalog", "NULL",
	}
	f.seed(history(1), ids...)
	m := f.open(history(1).then("INSERT INTO writes (token) VALUES (current_setting('tenantmig.tenant_id'));"))
	for _, id := range ids {
		equal(t, get(m, id), "200 2")
		const own = "SELECT string_agg(token, ',') FROM writes WHERE token = current_setting('app.current_tenant_id')"
		equal(t, f.value(f.as(m, id), m, own), id)
	}
	f.at(2, ids...)
	for _, id := range []string{"", " acme", "a\x00b", "a\nb", "\xff", strings.Repeat("x", tenantmig.MaxIDLength+1)} {
		f.fails(second(m.Tenants().Create(f.ctx, id)), tenantmig.ErrInvalidTenant)
	}
}

// stockGoose returns plain goose on one schema.
func (f *fleet) stockGoose(schema string, migrations files, options ...goose.ProviderOption) *goose.Provider {
	db := must(sql.Open("pgx", f.URL))
	db.SetMaxOpenConns(1)
	f.t.Cleanup(func() { _ = db.Close() })
	f.ok(second(db.Exec(fmt.Sprintf("CREATE SCHEMA IF NOT EXISTS %s; SET search_path = %[1]s", schema))))
	return must(goose.NewProvider(goose.DialectPostgres, db, migrations.fs(), options...))
}

func TestPlainGooseReadsAndContinuesEveryHistory(t *testing.T) {
	f := newFleet(t)
	f.seed(history(3), tenants(3)...)
	for _, id := range tenants(3) {
		provider := f.stockGoose(f.schema(id), history(4))
		equal(t, must(provider.GetDBVersion(f.ctx)), 3)
		equal(t, len(must(provider.Up(f.ctx))), 1)
		equal(t, len(must(provider.DownTo(f.ctx, 0))), 4)
	}
}

func TestTheRootPackageImportsLittle(t *testing.T) {
	t.Parallel()
	modules := func(packages ...string) []string {
		args := append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}"}, packages...)
		return strings.Fields(string(must(exec.Command("go", args...).Output())))
	}
	allowed := strings.Join(modules("github.com/jackc/pgx/v5/stdlib", "github.com/pressly/goose/v3"), " ") + " github.com/tenantmig/tenantmig"
	for _, module := range modules("../..") {
		if !strings.HasPrefix(module, "golang.org/x/") && !strings.Contains(allowed, module) {
			t.Errorf("importing tenantmig compiles %s", module)
		}
	}
}

func TestASlowOrPanickingHookStallsNothing(t *testing.T) {
	f := newFleet(t)
	release := make(chan struct{})
	calls := 0
	defer close(release)
	m := f.open(history(2), func(c *tenantmig.Config) {
		c.OnEvent = func(tenantmig.Event) {
			calls++
			if calls == 1 {
				panic("hook")
			}
			<-release
		}
	})
	f.create(m, tenants(10)...)
	f.at(2, tenants(10)...)
}
