package policy

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// testPlan has four files and the extra set x. File 1 has no Down, 3 reads its tenant, and 4 is a contract.
func testPlan(t *testing.T) *source.Plan {
	t.Helper()
	file := func(up string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte("-- +goose Up\n" + up + "\n-- +goose Down\nSELECT 0;")}
	}
	plan, err := source.Load(source.Input{
		Common: fstest.MapFS{
			"1_.sql": {Data: []byte("-- +goose Up\nSELECT 1;")},
			"2_.sql": file("SELECT 2;"),
			"3_.sql": file("SELECT current_setting('tenantmig.tenant_id');"),
			"4_.sql": file("-- +tenantmig contract\nSELECT 4;"),
		},
		Extras:         map[string]fs.FS{"x": fstest.MapFS{"1_.sql": file("SELECT 5;")}},
		RegistrySchema: "global",
	})
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func holding(versions ...int64) source.Set { return source.EmptySet().With(source.Common, versions...) }

// names writes files as "1 2 x/1".
func names(files ...*source.File) string {
	var all []string
	for _, f := range files {
		if f != nil {
			all = append(all, strings.TrimSuffix(f.Name, "_.sql"))
		}
	}
	return strings.Join(all, " ")
}

func TestWhatIsPending(t *testing.T) {
	plan := testPlan(t)
	second := plan.File(source.Common, 2)
	oldBuild := registry.Instance{SetID: new(int64(1)), Set: holding(1, 2, 3), Overdue: -1}
	longGone := registry.Instance{SetID: new(int64(1)), Set: holding(1), Overdue: 601}
	for name, c := range map[string]struct {
		goal    Goal
		set     source.Set
		running registry.Instance
		want    string
	}{
		"new":                      {set: holding(), want: "1 2 3 4"},
		"behind":                   {set: holding(1, 2), want: "3 4"},
		"up to date":               {set: holding(1, 2, 3, 4)},
		"ahead of this build":      {set: holding(1, 2, 3, 4, 5)},
		"with a hole":              {set: holding(1, 3, 4), want: "2"},
		"with an extra set":        {set: holding(1, 2, 3).With("x"), want: "4 x/1"},
		"up to a version":          {goal: Goal{To: 2}, set: holding().With("x"), want: "1 2"},
		"up to a file":             {goal: Goal{Last: second}, set: holding(), want: "1 2"},
		"past that file":           {goal: Goal{Last: second}, set: holding(1, 2)},
		"a spare":                  {goal: Goal{Anonymous: true}, set: holding(), want: "1 2"},
		"beside an old build":      {set: holding(1).With("x"), running: oldBuild, want: "2 3"},
		"beside one long gone":     {set: holding(1), running: longGone, want: "2 3 4"},
		"beside a tool":            {set: holding(1), running: registry.Instance{Overdue: -1}, want: "2 3 4"},
		"down":                     {goal: Goal{Down: true, To: 1}, set: holding(1, 2, 3), want: "3 2"},
		"down past a missing Down": {goal: Goal{Down: true}, set: holding(1, 2)},
		"down from a newer build":  {goal: Goal{Down: true, To: 3}, set: holding(1, 2, 3, 4, 5)},
	} {
		controls := &registry.Controls{Instances: []registry.Instance{c.running}}
		if got := names(c.goal.Files(plan, c.set, controls)...); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestWhatARequestWaitsFor(t *testing.T) {
	plan := testPlan(t)
	for name, c := range map[string]struct {
		set              source.Set
		minVersion       int64
		optionalContract bool
		want             string
	}{
		"everything":           {set: holding(1), want: "4"},
		"an optional contract": {set: holding(1), optionalContract: true, want: "3"},
		"below MinVersion":     {set: holding(1), minVersion: 2, want: "2"},
		"at MinVersion":        {set: holding(1, 2), minVersion: 2},
		"a hole below it":      {set: holding(1, 3), minVersion: 3, want: "2"},
		"a new extra set":      {set: holding(1, 2).With("x"), minVersion: 2, want: "x/1"},
	} {
		optional := func([]*source.File) bool { return c.optionalContract }
		need := Need{MinVersion: c.minVersion, Optional: optional}
		if got := names(need.Last(plan.Pending(c.set), c.set)); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestWhichFilesAreLateAndWhoFallsShort(t *testing.T) {
	plan := testPlan(t)
	for name, c := range map[string]struct {
		set          source.Set
		late         string
		shortOfThree bool
	}{
		"behind":          {set: holding(1), shortOfThree: true},
		"there":           {set: holding(1, 2, 3)},
		"with a hole":     {set: holding(1, 3), late: "2", shortOfThree: true},
		"the global rows": {set: source.EmptySet(source.Global)},
	} {
		late, short := names(LateFiles(plan, c.set)...), FallsShort(c.set, plan.Set(), 3)
		if late != c.late || short != c.shortOfThree {
			t.Errorf("%s: got %q and %t, want %q and %t", name, late, short, c.late, c.shortOfThree)
		}
	}
}

func TestWhatHoldsWork(t *testing.T) {
	plan := testPlan(t)
	paused := registry.Controls{Paused: "by an operator"}
	halted := registry.Controls{Halts: map[string]string{plan.File(source.Common, 2).Key: "too many"}}
	haltedOnOldText := registry.Controls{Halts: map[string]string{"/2/old": "too many"}}
	background := Goal{Background: true}
	for name, c := range map[string]struct {
		goal     Goal
		row      registry.Row
		controls registry.Controls
		want     error
	}{
		"nothing":               {goal: background},
		"the fleet's pause":     {controls: paused, want: errs.ErrPaused},
		"the tenant's pause":    {row: registry.Row{Paused: true}, want: errs.ErrPaused},
		"a pause, forced":       {goal: Goal{Force: true}, controls: paused},
		"a pause, going down":   {goal: Goal{Down: true}, controls: paused},
		"a halt":                {goal: background, controls: halted, want: errs.ErrHalted},
		"a halt, for a request": {controls: halted},
		"a halt on an old text": {goal: background, controls: haltedOnOldText},
	} {
		if got := c.goal.Held(plan, &c.row, &c.controls); !errors.Is(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
	if (Goal{Down: true}).Held(plan, nil, &registry.Controls{}) == nil {
		t.Error("a rollback goes on although its pause was lifted")
	}
}

func TestWhenTheBreakerTrips(t *testing.T) {
	plan := testPlan(t)
	second, third := plan.File(source.Common, 2).Key, plan.File(source.Common, 3).Key
	tenant := registry.Row{ID: "acme", Wave: registry.DefaultWave}
	canary := registry.Row{ID: "acme", Wave: registry.CanaryWave}
	for name, c := range map[string]struct {
		row           registry.Row
		key           string
		failed, tried int
		want          string
	}{
		"too few":            {row: tenant, key: third, failed: 2, tried: 2},
		"just enough":        {row: tenant, key: third, failed: 3, tried: 3, want: second},
		"at the rate":        {row: tenant, key: third, failed: 3, tried: 150},
		"just over the rate": {row: tenant, key: third, failed: 3, tried: 149, want: second},
		"one canary":         {row: canary, key: third, failed: 1, tried: 500, want: third},
		"a spare":            {row: registry.Row{ID: " spare"}, key: third, failed: 9, tried: 9},
		"no file's fault":    {row: canary, key: noFile, failed: 9, tried: 9},
	} {
		tally := registry.Tally{
			Failed: c.failed, Tried: c.tried, Worst: second, Policy: registry.Policy{MinFailures: 3, FailureRate: 0.02},
		}
		got, reason := Trips(plan, tally, &c.row, c.key)
		if got != c.want || (reason == "") != (c.want == "") {
			t.Errorf("%s: got %q (%s), want %q", name, got, reason, c.want)
		}
	}
}
