package chaos

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/owner"
)

// inOrder gives each entry a time after the one before.
func inOrder(log []entry) []entry {
	for i := range log {
		log[i].Sent = time.Duration(2 * i)
		log[i].Done = time.Duration(2*i + 1)
	}
	return log
}

func liveCopy(schema, id string, tokens ...string) dataCopy {
	mark := &owner.Mark{Tenant: id, State: owner.Live, Schema: schema}
	return dataCopy{Copy: owner.Copy{Schema: schema, Mark: mark}, contents: contents{Tokens: tokens}}
}

func TestTheCheckerAllowsOnlyWhatPostgreSQLLost(t *testing.T) {
	wrote := func(token, shown string) entry {
		return entry{Kind: write, Tenant: "a", Token: token, Status: http.StatusOK, Body: "far/s " + shown}
	}
	lost := func(l loss) entry { return entry{Kind: setback, Loss: &l} }
	holding := func(tokens ...string) state {
		rows := []registered{{ID: "a", Status: "active", Schema: "s"}}
		return state{rows: rows, copies: []dataCopy{liveCopy("s", "a", tokens...)}}
	}
	unnamed := holding()
	unnamed.copies = append(unnamed.copies, liveCopy("old", "a", "a.1"))
	named := unnamed
	named.status.Problems = []tenantmig.Skipped{{Name: "far/old"}}
	onlyCopy := lost(loss{Writes: []string{"a.1"}, Copies: []lostCopy{{Tenant: "a", Only: true}}})
	deleted := []entry{
		{Kind: farewell, Tenant: "a", Body: "a.1"},
		{Kind: deletion, Tenant: "a", Status: http.StatusOK},
	}
	deletedInVain := append(slices.Clone(deleted), lost(loss{Deletions: []string{deletionKey("a")}}))

	// Each log starts with the write a.1.
	cases := map[string]struct {
		log   []entry
		final state
		want  string
	}{
		"a write that is there":         {nil, holding("a.1"), ""},
		"a write that is missing":       {nil, holding(), "writes are lost"},
		"a write that PostgreSQL lost":  {[]entry{lost(loss{Writes: []string{"a.1"}})}, holding(), ""},
		"a loss of another write":       {[]entry{lost(loss{Writes: []string{"a.2"}})}, holding(), "writes are lost"},
		"a copy that status names":      {nil, named, ""},
		"a copy that it does not":       {nil, unnamed, "writes are lost"},
		"another's row in a schema":     {nil, holding("a.1", "b.2"), wrongTenant},
		"another's row in an answer":    {[]entry{wrote("a.2", "b.3")}, holding("a.1", "a.2"), wrongTenant},
		"a lost tenant that is served":  {[]entry{onlyCopy, wrote("a.2", "")}, holding("a.2"), "served empty"},
		"a refusal with no loss":        {[]entry{{Kind: refusal, Tenant: "a"}}, holding("a.1"), "live copy is lost"},
		"a tenant that is gone":         {[]entry{onlyCopy}, state{}, "not in the registry"},
		"a deleted tenant that is gone": {deleted, state{}, ""},
		"a deleted tenant that is back": {deleted, holding("a.1"), "is back"},
		"a deletion that was lost":      {deletedInVain, holding("a.1"), ""},
	}
	for name, c := range cases {
		log := inOrder(append([]entry{wrote("a.1", "")}, c.log...))
		got := strings.Join(check(log, c.final).violations, "; ")
		if c.want == "" && got != "" || !strings.Contains(got, c.want) {
			t.Errorf("%s: the checker says %q, want %q", name, got, c.want)
		}
	}
}
