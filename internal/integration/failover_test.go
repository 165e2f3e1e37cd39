package integration

import (
	"errors"
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// setback notes the state of a server, and returns a function that takes the server back to it.
type setback func(t *testing.T, server *pgtest.Server) (goBack func() error)

func laggingFailover(t *testing.T, server *pgtest.Server) func() error {
	t.Helper()
	standby, err := server.StartStandby(t.Context(), pgtest.Asynchronous)
	if err == nil {
		err = standby.Stop()
	}
	if err != nil {
		t.Fatal(err)
	}
	return func() error { return standby.FailOver(t.Context()) }
}

func physicalRestore(t *testing.T, server *pgtest.Server) func() error {
	t.Helper()
	backup, err := server.Backup(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return func() error { return backup.Restore(t.Context(), pgtest.NewTimeline) }
}

func TestASpareIsNotHandedOutTwiceAfterAFailover(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	for _, instance := range []string{"that lives on", "that is new"} {
		t.Run("by an instance "+instance, func(t *testing.T) {
			f := fleetOn(t, pgtest.NewOn(t, server))
			servers := serverAt(pgtest.NewSecond(t).URL)
			keeper := f.open(history(1), servers, spares(2))
			f.run(keeper)
			f.awaitSpares(2, 1)
			f.ok(keeper.Close())
			spare := f.text("SELECT schema_name FROM global.tenant WHERE status = 'spare' AND server = 'far'")

			m := f.open(history(1), servers)
			failOver := laggingFailover(t, server)
			equal(t, f.signUp(m, "acme", awaySchema, "acme's").Schema, spare)
			if instance == "that is new" {
				f.ok(m.Close())
				f.ok(failOver())
				m = f.open(history(1), servers)
			} else {
				f.ok(failOver())
			}

			f.awaitSuccess("globex's sign-up", func() error {
				return second(m.Tenants().Create(f.ctx, "globex", awaySchema))
			})
			f.awaitSuccess("globex's write", func() error { return f.write(m, "globex", "globex's") })
			equal(t, f.tokens(m, "globex"), "globex's")
			f.awaitText("acme's schema in the registry", spare, func() string {
				return f.text("SELECT schema_name FROM global.tenant WHERE id = 'acme'")
			})
			f.awaitTokens(m, "acme", "acme's")
		})
	}
}

func TestAFinishedMoveSurvivesAFailoverOfTheRegistry(t *testing.T) {
	testForgottenMoves(t, laggingFailover, func(*forgottenMove) {})
}

func TestAFinishedMoveSurvivesARestoreOfTheRegistrysServer(t *testing.T) {
	testForgottenMoves(t, physicalRestore, func(v *forgottenMove) {
		v.ok(v.m.Close())
		v.m = nil
	})
}

// testForgottenMoves sets one server back under several fleets, each at another
// step of a move. afterMove may stop the instance, which is then replaced.
func testForgottenMoves(t *testing.T, note setback, afterMove func(*forgottenMove)) {
	t.Parallel()
	server := pgtest.NewServer(t)
	var moves []*forgottenMove
	for _, from := range []tenantmig.CreateOptions{homeSchema, awaySchema} {
		for _, step := range []string{beforeTheMove, "preparing", "copying", "verifying"} {
			moves = append(moves, newForgottenMove(t, pgtest.NewOn(t, server), from, step))
		}
	}
	for _, v := range moves {
		v.begin()
	}
	goBack := note(t, server)
	for _, v := range moves {
		v.finish()
		afterMove(v)
	}
	if err := goBack(); err != nil {
		t.Fatal(err)
	}
	for _, v := range moves {
		if v.m == nil {
			v.m = v.open(history(1), serverAt(v.far.URL))
		}
		v.run(v.m)
	}
	for _, v := range moves {
		t.Run(fmt.Sprintf("from %s, %s", v.from.Server, v.step), func(t *testing.T) {
			f := v.within(t)
			v.awaitTarget(f)
			// The source came back with the registry. Unless it is fenced, it may have taken writes since.
			if v.from.Server == "default" && v.step != "verifying" {
				f.awaitProblem(v.m, "acme")
				table := f.text("SELECT oid::regclass FROM pg_class WHERE oid = $1::text::oid", v.sourceTable)
				if table == "" {
					t.Fatal("the old source was dropped")
				}
				equal(t, f.text("SELECT string_agg(token, ' ') FROM "+table), "before")
			}
		})
	}
}

func TestAMoveIsDurableBeforeItsSourceIsDropped(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	f := fleetOn(t, pgtest.NewOn(t, server))
	servers := serverAt(empowered(pgtest.NewSecond(t)).URL)
	f.Admin("ALTER SYSTEM SET synchronous_commit = off")
	f.Admin("ALTER SYSTEM SET wal_writer_delay = '10s'")
	f.ok(server.Restart())
	m := f.open(history(1), servers)
	f.signUp(m, "acme", awaySchema, "before")

	finish := f.pausedMove(f.ctx, m, farDatabase, "verifying")
	// A full page of WAL is written at once, so the rest of the move gets an empty one.
	f.Admin("SELECT pg_switch_wal()")
	f.ok(finish())
	f.ok(f.write(m, "acme", "after"))
	target := must(m.Tenants().Get(f.ctx, "acme")).Schema
	f.ok(m.Close())
	f.ok(server.Crash())

	// No instance is running, so this is what was durable and not what has healed.
	equal(t, f.text("SELECT schema_name FROM global.tenant WHERE id = 'acme'"), target)
	equal(t, f.tokens(f.open(history(1), servers), "acme"), "before after")
}

func TestAFailoverToBeforeADeployHeals(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	f := fleetOn(t, pgtest.NewOn(t, server))
	servers := serverAt(pgtest.NewSecond(t).URL)
	old := f.open(history(1), servers)
	f.signUp(old, "early", homeSchema, "early")
	f.signUp(old, "late", homeSchema, "late")
	f.signUp(old, "away", awaySchema, "away")
	f.ok(old.Close())

	failOver := laggingFailover(t, server)
	m := f.open(history(2), servers)
	equal(t, get(m, "early"), "200 2")
	equal(t, get(m, "away"), "200 2")
	f.ok(failOver())

	// The instance remembers having stored the set that this migration reaches.
	f.eventually("late's migration", func() bool {
		get(m, "late")
		return f.state("late") == "2"
	})
	f.awaitSuccess("Open", func() error { return f.openError(history(2), servers) })
	another := f.open(history(2), servers)
	for _, id := range []string{"early", "late", "away"} {
		f.awaitGet(m, id, "200 2")
		equal(t, f.tokens(another, id), id)
		equal(t, f.value(f.as(another, id), another, "SELECT array_agg(v ORDER BY v) FROM applied"), "{1,2}")
	}
	repairs, err := f.connect(history(2), servers).Fleet().Repair(f.ctx)
	f.ok(err)
	equal(t, fmt.Sprint(repairs.Problems), "[]")
	// The file's checksum was lost too, and must guard it again.
	f.fails(f.openError(history(1).then("SELECT 1;"), servers), nil, "2_step.sql was edited")
}

func TestAMigrationThatATenantsServerLostIsAppliedAgain(t *testing.T) {
	t.Parallel()
	for name, note := range map[string]setback{"failover": laggingFailover, "restore": physicalRestore} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			server := pgtest.NewServer(t)
			servers := serverAt(empowered(pgtest.NewOn(t, server)).URL)
			old := f.open(history(1), servers)
			f.signUp(old, "small", awaySchema, "small")
			f.signUp(old, "big", awayDatabase, "big")
			f.ok(old.Close())

			goBack := note(t, server)
			m := f.open(history(2), servers)
			equal(t, get(m, "small"), "200 2")
			equal(t, get(m, "big"), "200 2")
			f.ok(goBack())

			for _, id := range []string{"small", "big"} {
				f.awaitText("the answer to "+id, "200 2", func() string { return get(m, id) })
				f.awaitTokens(m, id, id)
				equal(t, f.value(f.as(m, id), m, "SELECT array_agg(v ORDER BY v) FROM applied"), "{1,2}")
			}
			f.awaitAll(2)
		})
	}
}

// switchedFleet is a fleet that reaches one of its servers through a multi-host URL.
type switchedFleet struct {
	*fleet
	name string
	// switched is the database that is switched over, which is on the server called server.
	switched *pgtest.DB
	server   string
	m        *tenantmig.Migrator
}

// at gives the switched server a URL.
func (s *switchedFleet) at(url string) option {
	if s.server == "far" {
		return serverAt(url)
	}
	return func(c *tenantmig.Config) { c.DatabaseURL = url }
}

// useConnections sends writes, which change nothing, through several of a tenant's connections.
func (s *switchedFleet) useConnections(id string) error {
	const write = "WITH none AS (DELETE FROM writes WHERE false) SELECT pg_sleep(0.02)"
	return each(tenants(4), 4, func(string) error { return s.execAs(s.m, id, write) })
}

func TestEveryPoolFollowsASwitchover(t *testing.T) {
	t.Parallel()
	demotions := map[string]pgtest.Demotion{"to read-only": pgtest.ReadOnly, "to a standby": pgtest.Follower}
	for name, demotion := range demotions {
		t.Run(name, func(t *testing.T) { testSwitchover(t, demotion) })
	}
}

func testSwitchover(t *testing.T, demotion pgtest.Demotion) {
	t.Parallel()
	server := pgtest.NewServer(t)
	standby := must(server.StartStandby(t.Context(), pgtest.Asynchronous))
	var fleets []*switchedFleet
	for _, name := range []string{"default", "far"} {
		for _, attrs := range []string{"", "&target_session_attrs=read-write"} {
			s := &switchedFleet{name: name + attrs, switched: empowered(pgtest.NewOn(t, server)), server: name}
			home := s.switched
			if name == "far" {
				home = pgtest.New(t)
			}
			s.fleet = fleetOn(t, home)
			s.m = s.open(history(1), s.at(standby.MultiHostURL(s.switched.URL)+attrs))
			s.signUp(s.m, "small", tenantmig.CreateOptions{Server: name}, "before")
			s.signUp(s.m, "big", tenantmig.CreateOptions{Server: name, Isolation: tenantmig.OwnDatabase}, "before")
			s.ok(errors.Join(s.useConnections("small"), s.useConnections("big")))
			fleets = append(fleets, s)
		}
	}
	if err := standby.SwitchOver(t.Context(), demotion); err != nil {
		t.Fatal(err)
	}
	for _, s := range fleets {
		primary := s.switched.OnPrimary()
		t.Run(s.name, func(t *testing.T) {
			f := s.within(t)
			direct := f.open(history(1), s.at(primary.URL))
			for _, id := range []string{"small", "big"} {
				f.awaitSuccess("writes of "+id, func() error { return s.useConnections(id) })
				f.awaitSuccess("a write of "+id, func() error { return f.write(s.m, id, "after") })
				equal(t, f.tokens(direct, id), "before after")
			}
			// Creating takes the registry's pool and the migrations'.
			f.awaitSuccess("a sign-up", func() error {
				return second(s.m.Tenants().Create(f.ctx, "new", tenantmig.CreateOptions{Server: s.server}))
			})
			equal(t, get(direct, "new"), "200 1")
			// News from other instances comes through the listening connection.
			f.ok(direct.Tenants().Suspend(f.ctx, "small"))
			f.awaitGet(s.m, "small", "403 tenant_suspended")
		})
	}
}
