package schema

import (
	"testing"

	"github.com/tenantmig/tenantmig/internal/registry"
)

// A build that undoes another's move must find the schema that it fenced.
func TestFencedNamesAreAsReleased(t *testing.T) {
	for want, row := range map[string]*registry.Row{
		"tenantmig_fenced_a4c5feb2383475ee": {Serial: 42, Schema: "tenant_acme_abcdefghijkl"},
		"tenantmig_fenced_5798760c327c72b5": {Serial: 7, Schema: `Ünï "x"`},
		"tenantmig_fenced_e6e1ee19a31d0c5":  {Serial: 10, Schema: "s"}, // with no leading zero
	} {
		if got := FencedName(row); got != want {
			t.Errorf("%d %s: got %s, want %s", row.Serial, row.Schema, got, want)
		}
	}
}
