package owner

import (
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/registry"
)

var (
	prod    = cluster.Address{System: "1", Database: "prod"}
	staging = cluster.Address{System: "1", Database: "staging"}
	far     = cluster.Place{Server: "far"}
)

func acme() Mark {
	return Mark{
		Owner:  Owner{Fleet: "f1", Home: prod, Registry: "global"},
		Tenant: "acme", Created: time.Date(2026, 1, 2, 3, 4, 5, 6000, time.UTC), State: Live,
		Schema: "tenant_acme", Replaces: []string{"tenant_old"},
		Server: "far", In: cluster.Address{System: "2", Database: "eu"}, Isolation: registry.OwnSchema,
	}
}

// Marks are stored data, and lie in backups.
func TestAMarkIsAsFormat2WroteIt(t *testing.T) {
	const stored = "ours\n" + `tenantmig {"fleet":"f1","home":{"system":"1","database":"prod"},"registry":"global",` +
		`"tenant":"acme","created":"2026-01-02T03:04:05.000006Z","state":"live","schema":"tenant_acme",` +
		`"replaces":["tenant_old"],"server":"far","in":{"system":"2","database":"eu"},"isolation":"schema"}`
	if got := withMark("ours", acme()); got != stored {
		t.Errorf("wrote %s", got)
	}
	for _, comment := range []string{stored, stored + "\r\nadded below"} {
		if got := NewCopy(far, "s", comment).Mark; !reflect.DeepEqual(*got, acme()) {
			t.Errorf("read %+v", got)
		}
	}
}

func FuzzAMarkSurvivesAnyCommentAndID(f *testing.F) {
	f.Add("", "acme")
	f.Add("ours\ntenantmig {broken\nmore", "a\"\ntenantmig {")
	f.Add(withMark("", acme()), "\u2028")
	f.Fuzz(func(t *testing.T, comment, id string) {
		if before := NewCopy(far, "s", comment); before.Mark != nil && before.Name() == "" {
			t.Error("a copy has no name")
		}
		if !utf8.ValidString(id) {
			return
		}
		mark := acme()
		mark.Tenant = id
		marked := withMark(comment, mark)
		if got := NewCopy(far, "s", marked).Mark; got == nil || !reflect.DeepEqual(*got, mark) {
			t.Errorf("read %+v from %q", got, marked)
		}
		before, _ := splitComment(comment)
		after, _ := splitComment(marked)
		if !reflect.DeepEqual(before, after) {
			t.Errorf("people's lines went from %q to %q", before, after)
		}
	})
}

func TestWhatARowMayUse(t *testing.T) {
	type scene struct {
		id   Identity
		row  registry.Row
		copy Copy
	}
	inStaging := func(s *scene) { s.id.Home = staging }
	for name, c := range map[string]struct {
		change   func(*scene)
		outdated bool
		refusal  string
	}{
		"its own":            {change: func(*scene) {}},
		"no mark yet":        {change: func(s *scene) { s.copy.Mark = nil }, outdated: true},
		"missing":            {change: func(s *scene) { s.copy = Copy{} }, refusal: "is missing"},
		"another tenant's":   {change: func(s *scene) { s.row.ID = "globex" }, refusal: `data of tenant "acme"`},
		"a taken spare":      {change: func(s *scene) { s.row.Status = registry.Spare }, refusal: "in use by"},
		"a filled target":    {change: func(s *scene) { s.row.Status = registry.Staging }, refusal: "in use by"},
		"a move's source":    {change: func(s *scene) { s.copy.Mark.State = Moved }, refusal: "old copy"},
		"a later state":      {change: func(s *scene) { s.copy.Mark.State = "archived" }, refusal: `"archived"`},
		"an older's spare":   {change: func(s *scene) { s.copy.Mark.State = Spare }, outdated: true},
		"another registry's": {change: func(s *scene) { s.id.Registry = "other" }, refusal: "belongs to"},
		"a reinstalled home": {change: func(s *scene) { s.id.Fleet = "f2" }},
		"production's":       {change: inStaging, refusal: `database "prod"`},
		"production's, with no mark": {
			change: func(s *scene) { inStaging(s); s.copy.Mark = nil }, refusal: `database "prod"`,
		},
		"copied with the registry": {change: func(s *scene) { inStaging(s); s.copy.Place = cluster.Home }},
		"copied from another fleet": {
			change: func(s *scene) { inStaging(s); s.copy.Place, s.id.Fleet = cluster.Home, "f2" }, refusal: "fleet f1",
		},
		"a broken mark": {
			change: func(s *scene) { s.copy = NewCopy(far, "tenant_acme", "tenantmig {") }, refusal: "cannot be read",
		},
	} {
		mark := acme()
		s := scene{
			id:   Identity{Owner: mark.Owner, Original: prod},
			row:  registry.Row{ID: "acme", Status: registry.Active, Place: far, Schema: mark.Schema},
			copy: Copy{Place: far, Schema: mark.Schema, Mark: &mark},
		}
		c.change(&s)
		outdated, err := s.id.Judge(&s.row, s.copy)
		refused := IsMismatch(err) && strings.Contains(err.Error(), c.refusal)
		if outdated != c.outdated || refused != (c.refusal != "") {
			t.Errorf("%s: got %t, %v", name, outdated, err)
		}
	}
}
