package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// restore loads the fleet that a format wrote, and returns its files.
func (f *fleet) restore(format int) files {
	dir := fmt.Sprint("../../testdata/format", format)
	// The dump changes its session's settings, so it gets a session of its own.
	conn := must(pgx.Connect(f.ctx, f.URL))
	defer conn.Close(f.ctx)
	f.ok(second(conn.Exec(f.ctx, string(must(os.ReadFile(dir+"/fleet.sql"))))))
	released := files{}
	for _, path := range must(filepath.Glob(dir + "/migrations/*.sql")) {
		released[filepath.Base(path)] = string(must(os.ReadFile(path)))
	}
	return released
}

func TestEveryReleasedFormatOpens(t *testing.T) {
	t.Parallel()
	for format := 1; format <= registry.Format; format++ {
		t.Run(fmt.Sprint(format), func(t *testing.T) {
			f := newFleet(t)
			released := f.restore(format)
			f.fails(f.openError(released.with("2_step.sql", released["2_step.sql"]+"SELECT 1;")),
				nil, "2_step.sql was edited")

			m := f.open(released.with("3_step.sql", up+"INSERT INTO applied VALUES (3);"))
			acme := must(m.Tenants().Get(f.ctx, "acme"))
			equal(t, fmt.Sprintln(acme.Version, acme.Plan, acme.Wave, len(acme.Attempts)), "2 gold 0 2\n")
			equal(t, f.value(f.as(m, "acme"), m, "SELECT token FROM writes"), "kept")
			equal(t, get(m, `Ünï "cödé"`), "200 3")
			equal(t, get(m, "asleep"), "403 tenant_suspended")
			equal(t, get(m, "broken"), "503 tenant_migration_failed")

			f.in("broken", "DELETE FROM @.writes")
			f.ok(second(m.Fleet().Retry(f.ctx, "broken")))
			f.create(m, "new")
			f.ok(second(m.Fleet().Up(f.ctx, tenantmig.Rollout{Suspended: true})))
			f.at(3, "acme", `Ünï "cödé"`, "asleep", "broken", "new")
		})
	}
}
