package integration

import (
	"testing"

	"github.com/tenantmig/tenantmig"
)

func contracted() files {
	return history(1).with("2_drop.sql", "-- +tenantmig contract\n"+up+"ALTER TABLE writes DROP COLUMN token;"+
		down+"ALTER TABLE writes ADD COLUMN token text;")
}

func TestABuildThatStartsAfterAContractFileIsNamed(t *testing.T) {
	f := newFleet(t)
	f.seed(contracted(), "acme")
	tool := f.connect(nil)
	equal(t, f.problems(tool), "")

	var events recorder
	var log logBuffer
	old := f.open(history(1), events.hook, log.option)
	contains(t, log.String(), "WARN", "2_drop.sql")
	equal(t, events.await(t, "outdated", 1)[0].File, "2_drop.sql")
	contains(t, f.problems(tool), "2_drop.sql", "at version 1")
	equal(t, get(old, "acme"), "200 2")

	f.ok(second(f.connect(contracted()).Fleet().Down(f.ctx, tenantmig.Rollout{To: 1})))
	equal(t, f.problems(tool), "")
	f.ok(old.Close())
	equal(t, len(events.of("outdated")), 1)
}

func TestABuildThatLacksOnlyOrdinaryOrUnappliedFilesIsNotNamed(t *testing.T) {
	f := newFleet(t)
	f.seed(history(2), "acme")
	f.seed(history(2).with("3_drop.sql", "-- +tenantmig contract\n"+up+"DROP TABLE writes;"))
	var events recorder
	old := f.open(history(1), events.hook)
	equal(t, get(old, "acme"), "200 2")
	equal(t, f.problems(old), "")
	f.ok(old.Close())
	equal(t, len(events.of("outdated")), 0)
}

func TestABuildThatStartsDuringAContractFileIsNamedOnceItMeetsTheTenant(t *testing.T) {
	f := newFleet(t)
	f.seed(history(1), "acme")
	next := f.open(history(1).with("2_drop.sql", "-- +tenantmig contract\n"+up+waitAtGate+"DROP TABLE writes;"))
	migrated := background(t, func() error { return second(next.Ensure(f.ctx, "acme")) })
	f.awaitGate(1)
	var events recorder
	old := f.open(history(1), events.hook)
	f.openGate()
	f.ok(migrated())
	equal(t, get(old, "acme"), "200 2")
	equal(t, events.await(t, "outdated", 1)[0].File, "2_drop.sql")
}
