package integration

import (
	"regexp"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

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
