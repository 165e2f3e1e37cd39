package integration

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// staged is production, and a copy of its database on the same server.
type staged struct {
	prod, staging *fleet
	// live is production's instance.
	live *tenantmig.Migrator
}

func newProduction(t *testing.T) *staged {
	t.Parallel()
	prod := fleetOn(t, empowered(pgtest.NewDumpable(t)))
	return &staged{prod: prod, live: prod.open(history(1), longFreeze)}
}

// copyToStaging is pg_dump prod | psql staging.
func (s *staged) copyToStaging() {
	s.staging = &fleet{DB: s.prod.Sibling(), t: s.prod.t, ctx: s.prod.ctx}
	s.staging.psql(s.prod.dump(), "--set=ON_ERROR_STOP=1")
}

// newStaged copies a fleet in which small has a schema, and big a database that the copy only names.
func newStaged(t *testing.T) *staged {
	s := newProduction(t)
	s.prod.signUp(s.live, "small", homeSchema, "prod")
	s.prod.signUp(s.live, "big", homeDatabase, "prod")
	s.copyToStaging()
	return s
}

func (s *staged) productionIsUntouched() {
	f := s.prod
	f.t.Helper()
	for _, id := range []string{"small", "big"} {
		equal(f.t, f.tokens(s.live, id), "prod")
		equal(f.t, get(s.live, id), "200 1")
	}
}

func TestStagingServesItsOwnTenantsAndNotProductions(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	m := f.open(history(1))
	f.ok(f.write(m, "small", "staging"))
	equal(t, f.tokens(m, "small"), "prod staging")
	f.signUp(m, "own", homeDatabase, "staging")
	equal(t, f.tokens(m, "own"), "staging")

	equal(t, get(m, "big"), "503 tenant_unavailable")
	f.fails(f.write(m, "big", "staging"), tenantmig.ErrUnavailable, s.prod.Name)
	f.awaitProblem(m, s.prod.Name)
	s.productionIsUntouched()
}

func TestStagingDoesNotMigrateProductionsDatabases(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	m := f.open(history(2))
	_, err := m.Ensure(f.ctx, "big")
	_, _ = m.Fleet().Up(f.ctx, tenantmig.Rollout{}) // which leaves big behind
	s.productionIsUntouched()
	f.fails(err, nil, s.prod.Name)
	if !errors.Is(err, tenantmig.ErrUnavailable) && !errors.Is(err, tenantmig.ErrMigrationFailed) {
		t.Fatalf("got %v, want ErrUnavailable or ErrMigrationFailed", err)
	}
	equal(t, get(m, "small"), "200 2")
}

func TestStagingDoesNotDeleteProductionsDatabases(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	tool := f.connect(history(1))
	err := tool.Tenants().Delete(f.ctx, "big")
	s.productionIsUntouched()
	f.fails(err, tenantmig.ErrRefused, s.prod.Name)
	f.ok(tool.Tenants().Delete(f.ctx, "small"))
	s.productionIsUntouched()
}

func TestStagingDoesNotMoveProductionsDatabases(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	_, err := f.connect(history(1)).Tenants().Move(f.ctx, "big", backHome)
	s.productionIsUntouched()
	f.fails(err, tenantmig.ErrRefused, s.prod.Name)
}

func TestStagingsRunDoesNotMigrateProductionsDatabases(t *testing.T) {
	s := newStaged(t)
	f := s.staging
	m := f.open(history(2))
	f.run(m)
	f.eventually("Run to migrate small and report big", func() bool {
		s.productionIsUntouched()
		return f.state("small") == "2" && strings.Contains(f.problems(m), s.prod.Name)
	})
	f.ok(m.Close())
	s.productionIsUntouched()
}

func TestStagingsRunDoesNotUndoProductionsMove(t *testing.T) {
	s := newProduction(t)
	s.prod.signUp(s.live, "acme", homeSchema, "before")
	finish := s.prod.pausedMove(s.prod.ctx, s.live, tenantmig.MoveOptions{}, "copying")
	s.copyToStaging()
	s.prod.ok(finish())
	s.prod.ok(s.prod.write(s.live, "acme", "after"))

	f := s.staging
	m := f.open(history(1))
	f.run(m)
	// Nothing tells this copy from a registry that was restored to take production's place.
	f.awaitProblem(m, s.prod.Name)
	f.followAdvice(m, "acme")
	f.awaitTokens(m, "acme", "before")
	f.awaitText("the move", "0", func() string { return f.text("SELECT count(*) FROM global.tenant WHERE moving") })
	f.ok(m.Close())
	equal(t, s.prod.tokens(s.live, "acme"), "before after")
}

func TestAWrongServerURLIsRefusedBeforeAnythingChanges(t *testing.T) {
	t.Parallel()
	verbs := map[string]func(*fleet, *tenantmig.Migrator) error{
		"move to a schema": func(f *fleet, tool *tenantmig.Migrator) error {
			return second(tool.Tenants().Move(f.ctx, "near", farSchema))
		},
		"move to a database": func(f *fleet, tool *tenantmig.Migrator) error {
			return second(tool.Tenants().Move(f.ctx, "near", farDatabase))
		},
		"repair": func(f *fleet, tool *tenantmig.Migrator) error {
			return second(tool.Fleet().Repair(f.ctx))
		},
		// A repair that takes the schema for lost would clear the way.
		"delete after a repair": func(f *fleet, tool *tenantmig.Migrator) error {
			_, _ = tool.Fleet().Repair(f.ctx)
			return tool.Tenants().Delete(f.ctx, "away")
		},
	}
	for _, kind := range []string{"an empty database", "another fleet's"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			wrong := empowered(pgtest.NewSecond(t))
			if kind == "another fleet's" {
				other := fleetOn(t, pgtest.New(t))
				other.signUp(other.open(history(1), serverAt(wrong.URL)), "away", awaySchema, "theirs")
			}
			for name, verb := range verbs {
				t.Run(name, func(t *testing.T) { testWrongURL(t, wrong.For(t), verb) })
			}
		})
	}
}

func testWrongURL(t *testing.T, wrong *pgtest.DB, verb func(*fleet, *tenantmig.Migrator) error) {
	f := fleetOn(t, pgtest.New(t))
	right := serverAt(pgtest.NewSecond(t).URL)
	m := f.open(history(1), right)
	f.signUp(m, "near", homeSchema, "near")
	f.signUp(m, "away", awaySchema, "away")
	f.ok(m.Close())
	state := func() string {
		const rows = "SELECT json_agg(ARRAY[id, server, schema_name, status, state] ORDER BY id) FROM global.tenant"
		return fmt.Sprint(f.text(rows), " made at the wrong URL: ", made(wrong))
	}
	before := state()

	err := verb(f, f.connect(history(1), serverAt(wrong.URL)))
	equal(t, state(), before)
	f.fails(err, tenantmig.ErrRefused)
	m = f.open(history(1), right)
	equal(t, f.tokens(m, "near"), "near")
	equal(t, f.tokens(m, "away"), "away")
}

func TestAdoptLeavesAnotherServicesTenantsAlone(t *testing.T) {
	f := newFleet(t)
	first := f.open(history(1), spares(1))
	f.signUp(first, "acme", homeSchema, "first")
	f.run(first)
	f.awaitSpares(1, 1)
	f.ok(second(f.stockGoose("tenant_legacy", history(1)).Up(f.ctx)))

	other := f.open(history(2), registryIn("other"))
	adoption, err := other.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "tenant_*"})
	f.ok(err)
	equal(t, adopted(adoption), "tenant_legacy@1")
	equal(t, len(adoption.Skipped), 2)
	for _, skipped := range adoption.Skipped {
		contains(t, skipped.Reason, f.Name)
	}
	equal(t, must(other.Fleet().Up(f.ctx, tenantmig.Rollout{})).Migrated, 1)
	f.at(1, "acme")
	equal(t, f.tokens(first, "acme"), "first")
}

func registryIn(schema string) option {
	return func(c *tenantmig.Config) { c.RegistrySchema = schema }
}

func TestWithoutTheSystemIdentifierADatabaseIsKnownByItsName(t *testing.T) {
	f, far, servers := twoServers(t)
	wrong := pgtest.NewSecond(t)
	for _, db := range []*pgtest.DB{f.DB, far, wrong} {
		db.Admin("REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC")
	}
	m := f.open(history(1), servers)
	f.signUp(m, "acme", homeSchema, "acme")
	f.fails(second(f.connect(history(1), serverAt(wrong.URL)).Tenants().Move(f.ctx, "acme", farSchema)),
		tenantmig.ErrRefused, far.Name)
	f.ok(second(m.Tenants().Move(f.ctx, "acme", farSchema)))
	equal(t, f.tokens(m, "acme"), "acme")
}

func TestASchemaThatAnotherRoleOwnsIsServedUnmarked(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1))
	f.ok(second(f.stockGoose("theirs", history(1)).Up(f.ctx)))
	f.Admin("ALTER SCHEMA theirs OWNER TO CURRENT_USER; GRANT ALL ON SCHEMA theirs TO " + f.Name)
	equal(t, adopted(must(m.Tenants().Adopt(f.ctx, tenantmig.AdoptOptions{Schemas: "theirs"}))), "theirs@1")
	equal(t, get(m, "theirs"), "200 1")
	equal(t, get(f.open(history(2)), "theirs"), "200 2")
	equal(t, f.text("SELECT obj_description('theirs'::regnamespace, 'pg_namespace')"), "")
}
