package integration

import (
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
)

const (
	publicInBlock = "DO $$ BEGIN CREATE TABLE IF NOT EXISTS public.notes (id int); END $$;"
	movedToPublic = "CREATE TABLE IF NOT EXISTS notes (id int); ALTER TABLE notes SET SCHEMA public;"
	publicByName  = "DO $$ BEGIN EXECUTE format('CREATE TABLE IF NOT EXISTS %I.notes (id int)', 'public'); END $$;"
	ownNotes      = "CREATE TABLE notes (id int);"
)

func TestANewTenantThatWouldHaveNoTableIsRefused(t *testing.T) {
	t.Parallel()
	for name, file := range map[string]string{
		"a block": up + publicInBlock, "moved": up + movedToPublic, "computed": up + publicByName,
		"no transaction": noTx + "SELECT 1;\n" + publicByName,
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			m := f.open(files{"1_a.sql": file})
			for range 2 {
				f.fails(second(m.Tenants().Create(f.ctx, "acme")), nil, "no table")
			}
			f.ok(m.Close())
			m = f.open(files{"1_a.sql": file[:strings.LastIndex(file, "\n")+1] + ownNotes})
			f.create(m, "acme")
			f.in("acme", "TABLE @.notes")
		})
	}
}

func TestANewTenantWithNoTableIsMendedByANewFile(t *testing.T) {
	f := newFleet(t)
	all := files{"1_a.sql": up + publicByName, "2_b.sql": up + "SELECT 1;"}
	f.fails(second(f.open(all).Tenants().Create(f.ctx, "acme")), nil, "no table", "1_a.sql", "tenantmig retry")
	m := f.open(all.with("3_c.sql", up+ownNotes))
	f.ok(second(m.Fleet().Retry(f.ctx)))
	f.create(m, "acme")
	equal(t, f.state("acme"), "3")
}

func TestANewFileThatPutsATableInAFixedSchemaIsRefused(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	for _, file := range []string{publicInBlock, movedToPublic} {
		f.fails(f.openError(history(1).with("2_a.sql", up+file)), nil, "2_a.sql:2", "allow outside-schema")
	}
	f.create(f.open(history(1).with("2_a.sql", "-- +tenantmig allow outside-schema\n"+up+publicInBlock)), "globex")
}

func TestAFleetWithNoTablesGoesOnButTakesNoNewTenant(t *testing.T) {
	f := newFleet(t)
	f.seed(files{"1_a.sql": "-- +tenantmig allow outside-schema\n" + up + publicByName}, "acme")
	all := files{"1_a.sql": up + publicByName}
	f.ok(second(f.connect(all).Fleet().Repair(f.ctx)))
	all = all.with("2_b.sql", up+"SELECT 1;")
	m := f.open(all)
	f.as(m, "acme")
	equal(t, f.state("acme"), "2")
	contains(t, f.listedProblems(m), "no table")
	f.fails(second(m.Tenants().Create(f.ctx, "globex")), tenantmig.ErrRefused, "no table")
	f.create(f.open(all.with("3_c.sql", up+ownNotes)), "globex")
}
