package route

import "testing"

// One build fences a schema while another queries it, so both must derive the same key.
func TestEntryLocksAreStable(t *testing.T) {
	for schema, want := range map[string]string{
		"tenant_acme": "-96008849712134457",
		"tenant_1":    "-3869606376475329740",
		"Café Noir":   "8572537713887587894",
	} {
		if got := EntryLock(schema); got != want {
			t.Errorf("%s is %q, want %q", schema, got, want)
		}
	}
}
