package cli_test

import (
	"testing"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

func TestRepairFindsWhatTheRegistryLost(t *testing.T) {
	s := newShell(t)
	s.write("migrations/1_notes.sql", "-- +goose Up\nCREATE TABLE notes (id int);")
	s.run("create acme globex", 0)
	schema := pgtest.Value[string](s.DB, "SELECT schema_name FROM global.tenant WHERE id = 'globex'")
	s.Exec("ALTER SCHEMA " + schema + " RENAME TO aside; DROP SCHEMA global CASCADE")

	s.run("repair --dry-run", 0, "changes nothing", "Found acme", "Orphan default/aside")
	s.run("status", 1, "registry")
	s.run("repair --json", 0, `"found"`, `"orphans"`)
	s.run("status", 0, "1 tenant", "Problem with default/aside")
	s.run("repair --use default/elsewhere", 1, "there is no copy")
	s.run("repair --rehome 0123456789ab", 1, "no data here is of fleet")
	s.run("repair --use default/aside", 0, "Found globex")
	s.run("status", 0, "2 tenants")
}
