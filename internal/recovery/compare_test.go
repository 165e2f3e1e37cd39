package recovery

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
)

var (
	created = time.Date(2026, 1, 2, 0, 0, 0, 0, time.UTC)
	ours    = owner.Owner{Fleet: "f1", Home: cluster.Address{System: "1", Database: "prod"}, Registry: "global"}
)

// scene is a survey of two servers, in which acme is registered and live in default/a.
type scene struct{ *survey }

func newScene() scene {
	s := scene{&survey{
		id:        owner.Identity{Owner: ours, Original: ours.Home},
		addresses: map[string]cluster.Address{"default": ours.Home, "far": {System: "2", Database: "eu"}},
		complete:  true,
		deleted:   map[string]time.Time{},
		rows: []*registry.Row{{
			ID: "acme", Serial: 1, Status: registry.Active, Place: cluster.Home, Schema: "a", CreatedAt: created,
		}},
	}}
	s.add("default/a")
	return s
}

// add puts a live copy of acme's at SERVER/SCHEMA, and returns its mark.
func (s scene) add(label string, replaces ...string) *owner.Mark {
	server, name, _ := strings.Cut(label, "/")
	mark := &owner.Mark{
		Owner: ours, Tenant: "acme", Created: created, State: owner.Live, Schema: name, Server: server,
		Replaces: replaces,
	}
	s.copies = append(s.copies, owner.Copy{Place: cluster.Place{Server: server}, Schema: name, Mark: mark})
	return mark
}

func (s scene) fence()   { s.copies[0].Schema = schema.FencedName(s.rows[0]) }
func (s scene) loseFar() { delete(s.addresses, "far"); s.complete = false }

func TestWhatASurveyCallsFor(t *testing.T) {
	for name, c := range map[string]struct {
		change func(scene)
		want   string
	}{
		"all is well":        {func(scene) {}, ""},
		"no mark yet":        {func(s scene) { s.copies[0].Mark = nil }, "inspect"},
		"the schema is gone": {func(s scene) { s.copies = nil }, "problem"},
		"a forgotten tenant": {func(s scene) { s.rows = nil }, "restore default/a"},
		"a deleted tenant":   {func(s scene) { s.rows, s.deleted["acme"] = nil, created }, "orphan"},
		"a later tenant with a deleted one's ID": {
			func(s scene) { s.rows, s.deleted["acme"] = nil, created.Add(-time.Hour) }, "restore default/a",
		},
		"a forgotten deletion": {func(s scene) { s.rows, s.copies[0].Mark.State = nil, owner.Deleted }, "orphan"},
		"a taken spare": {
			func(s scene) { s.rows[0].ID, s.rows[0].Status = " spare 1", registry.Spare }, "restore default/a",
		},
		"a forgotten move":    {func(s scene) { s.add("far/b", "a") }, "relocate far/b"},
		"two forgotten moves": {func(s scene) { s.add("far/b", "a"); s.add("far/c", "a", "b") }, "relocate far/c"},
		"a source came back":  {func(s scene) { s.copies[0].Mark.Replace("z"); s.add("far/z") }, "keep far/z"},
		"unrelated copies":    {func(s scene) { s.add("far/b") }, "problem"},
		"rival targets":       {func(s scene) { s.rows = nil; s.add("far/b", "a"); s.add("far/c", "a") }, "problem"},
		"an unfilled target":  {func(s scene) { s.add("far/b", "a").State = owner.Incoming }, "orphan"},
		"staging's move":      {func(s scene) { s.add("far/b", "a").Home.Database = "staging" }, ""},
		"a forgotten fence":   {scene.fence, "relocate default/" + schema.FencedName(newScene().rows[0])},
		"a fence, while the target's server may be down": {func(s scene) { s.fence(); s.loseFar() }, "problem"},
		"an earlier registry's tenant": {
			func(s scene) { s.rows, s.copies[0].Mark.Fleet = nil, "f0" }, "problem",
		},
	} {
		s := newScene()
		c.change(s)
		var got []string
		for _, f := range compare(s.survey, search{}) {
			if f.copy.Exists() {
				got = append(got, fmt.Sprint(f.action, " ", f.copy.Label()))
			} else {
				got = append(got, string(f.action))
			}
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestAServerThatAnswersOnlyTheSecondSurveyIsNotSearched(t *testing.T) {
	first := &survey{addresses: map[string]cluster.Address{"default": {}}}
	second := &survey{addresses: map[string]cluster.Address{"default": {}, "eu": {}}}
	second.confirm(first, nil, nil)
	if !second.searched("default") || second.searched("eu") {
		t.Fatalf("searched %v", second.addresses)
	}
}
