package integration

import (
	"fmt"
	"testing"

	"github.com/tenantmig/tenantmig"
)

// refusesSignUp checks that a sign-up is refused for a pause, with a 503, and leaves no row.
func (f *fleet) refusesSignUp(err error, id string) {
	f.t.Helper()
	f.fails(err, tenantmig.ErrPaused)
	problem, known := tenantmig.ProblemOf(err)
	equal(f.t, fmt.Sprint(problem.Status, known), "503 true")
	equal(f.t, f.text("SELECT count(*) FROM global.tenant WHERE id = $1", id), "0")
}

func TestAfterARollbackTheBuildWithTheRemainingFilesSignsUp(t *testing.T) {
	f := newFleet(t)
	all := sharedHistory().then("")
	next := f.open(all, spares(1))
	f.create(next, "acme")
	f.run(next)
	f.awaitSpares(1, 3)
	f.ok(second(next.Fleet().Down(f.ctx, tenantmig.Rollout{To: 2})))
	rows := f.text("SELECT count(*) FROM global.tenant")
	for _, isolation := range []tenantmig.Isolation{tenantmig.OwnSchema, tenantmig.SharedTables} {
		o := tenantmig.CreateOptions{Isolation: isolation}
		f.refusesSignUp(second(next.Tenants().Create(f.ctx, "own", o)), "own")
	}
	equal(t, f.text("SELECT count(*) FROM global.tenant"), rows)

	old := f.open(sharedHistory())
	f.ok(second(old.Tenants().Create(f.ctx, "own", tenantmig.CreateOptions{Exclusive: true})))
	f.createShared(old, "shared")
	f.at(2, "acme", "own", "shared")
	equal(t, get(old, "own"), "200 2")
}

func TestAPauseLeavesNoSignUpHalfMade(t *testing.T) {
	f := newFleet(t)
	m := f.open(history(1).then(waitAtGate).then(""))
	signUp := func() error {
		return second(m.Tenants().Create(f.ctx, "acme", tenantmig.CreateOptions{Exclusive: true}))
	}
	// The instance is not told of this pause, so it enters the row before it finds out.
	f.Exec("UPDATE global.tenant_control SET paused = 'by hand', version = version + 1")
	f.refusesSignUp(signUp(), "acme")
	f.refusesSignUp(signUp(), "acme")
	equal(t, f.schemas(), "0")

	f.ok(m.Fleet().Resume(f.ctx))
	begun := background(t, signUp)
	f.awaitGate(1)
	f.ok(m.Fleet().Pause(f.ctx))
	f.openGate()
	f.ok(begun())
	f.at(3, "acme")
}
