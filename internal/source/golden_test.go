package source

import (
	"io/fs"
	"testing"
)

// The values in this file are in users' registries, schemas and snapshots, and builds of
// different ages must agree on them. If a test here fails, change the code, not the value.

func pinned[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %#v, want %#v", what, got, want)
	}
}

func TestSetIDsAreStable(t *testing.T) {
	for _, c := range []struct {
		name     string
		versions map[string][]int64
		want     int64
	}{
		{"a new tenant", map[string][]int64{Common: nil}, 0},
		{"no track", nil, -2039914840885289964},
		{"one version", map[string][]int64{Common: {1}}, -7603493026668910180},
		{"three versions", map[string][]int64{Common: {1, 2, 3}}, -1215511920063236924},
		{"disordered and repeated", map[string][]int64{Common: {3, 1, 2, 1}}, -1215511920063236924},
		{"a gap", map[string][]int64{Common: {1, 3}}, -1235157109932823445},
		{"a timestamp", map[string][]int64{Common: {20240101120000}}, -5214223631089801416},
		{"an empty extra", map[string][]int64{Common: nil, "audit": nil}, -5080835129961951851},
		{"two extras", map[string][]int64{Common: {1, 2}, "audit": {1}, "billing": {5}}, 1972147889795693945},
		{"the empty global track", map[string][]int64{Global: nil}, 469933725659507115},
		{"the global track", map[string][]int64{Global: {1, 2}}, 6729836872594793841},
	} {
		pinned(t, c.name, NewSet(c.versions).ID(), c.want)
	}
}

func TestChecksumsAndKeysAreStable(t *testing.T) {
	const (
		clean      = "b16148e34cd8085511ca7b91cf89f36d76d2ada461a633beb6af48d38e6232a2"
		innerSpace = "0049ff6e8b0d0daa3c3f1c3546fa794f2d0ff9fe95aee70c76c8231ac4876e3e"
		nonASCII   = "ab3c7880982fd282dc8973b7d22d95977f1a4c31f4fa3ea6b5b202d0635d0145"
	)
	for _, c := range []struct{ name, text, want string }{
		{"clean", "-- +goose Up\nSELECT 1;\n", clean},
		{"CRLF", "-- +goose Up\r\nSELECT 1;\r\n", clean},
		{"CR", "-- +goose Up\rSELECT 1;\r", clean},
		{"BOM", "\uFEFF-- +goose Up\nSELECT 1;\n", clean},
		{"no final newline", "-- +goose Up\nSELECT 1;", clean},
		{"space at the end", "-- +goose Up\nSELECT 1; \t\n\n", clean},
		{"space within", "-- +goose Up \nSELECT 1;\n", innerSpace},
		{"not ASCII", "-- +goose Up\nSELECT 'café';\n", nonASCII},
	} {
		f, err := loadOne("007_a.sql", c.text)
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		pinned(t, c.name, f.Checksum, c.want)
		pinned(t, c.name+": the key", f.Key, "/7/"+c.want[:16])
	}
}

func goldenPlan(t *testing.T) *Plan {
	t.Helper()
	plan, err := Load(Input{
		Common: folder(map[string]string{
			"1_a.sql": up + "CREATE TABLE a (id int);\n",
			"2_b.sql": noTx + "SET work_mem = '8MB';\n" +
				"BEGIN;\nINSERT INTO a VALUES (1);\nINSERT INTO a VALUES (2);\nCOMMIT;\n" +
				"CREATE INDEX CONCURRENTLY i ON a (id);\n",
		}),
		Global: folder(map[string]string{"1_g.sql": up + "CREATE TABLE g (id int);\n"}),
		Extras: map[string]fs.FS{"audit": folder(map[string]string{"1_x.sql": up + "CREATE TABLE x (id int);\n"})},
	})
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func TestThePlanIDAndKeysAreStable(t *testing.T) {
	plan := goldenPlan(t)
	pinned(t, "the common key", plan.File(Common, 1).Key, "/1/9f120884430fb825")
	pinned(t, "the global key", plan.File(Global, 1).Key, ".global/1/8d987c25e241ed4b")
	pinned(t, "the extra key", plan.File("audit", 1).Key, "audit/1/d199720fc0674852")
	pinned(t, "the plan ID", plan.ID(), "a1012a3d7d4fe46ef4c6f15b788af933e7259e29136c5ad89a5e7f1e1d0858d4")
}

func TestStepDigestsAreStable(t *testing.T) {
	steps := goldenPlan(t).File(Common, 2).Up.Steps
	if len(steps) != 3 {
		t.Fatalf("the file has %d steps, want 3", len(steps))
	}
	pinned(t, "no step", Digest(nil), "")
	pinned(t, "one step", Digest(steps[:1]), "fc1324d106c6c0df1907fcd1fcc9fbfe1f97cc1e93068649e4737074717ee986")
	pinned(t, "two steps", Digest(steps[:2]), "6348baf254c959aa4e24ba30be68e07b7d8397bbf8e86bdec17d1dac2a670804")
	pinned(t, "three steps", Digest(steps), "237bdddfc77e57f146bcaf15cab65e4b8a2c61a166af7b9377e6a21d67124332")
}

func TestTheSnapshotHeaderIsStable(t *testing.T) {
	const body = "CREATE TABLE __tenantmig_schema__.a (id int);\n"
	const want = "-- tenantmig snapshot: format 1, version 2, " +
		"files 4328bdd4b03bba7232ac440c1f3d9e59360d2f77cd1b167415012798a943576c " +
		"body 7e40436d6b786e8a9880448e2497c5c6651da18f3ceeef5ffbe3ff56948db384\n" +
		"-- Written by `tenantmig snapshot`. Do not edit.\n\n" + body
	plan := goldenPlan(t)
	const wantNow = "-- tenantmig snapshot: format 2, version 2, " +
		"files 4328bdd4b03bba7232ac440c1f3d9e59360d2f77cd1b167415012798a943576c " +
		"body e9b11c8bd4eeeb0b80d105b5795ec282d57c450e2b56b96b9e3642ca756ee63d\n" +
		`-- premises: {"strict":true,"roles":["a"],"facts":["b"],"no_role":"c","no_extras":"d"}` + "\n" +
		"-- Written by `tenantmig snapshot`. Do not edit.\n\n" + body
	premises := Premises{Strict: true, Roles: []string{"a"}, Facts: []string{"b"}, NoRole: "c", NoExtras: "d"}
	pinned(t, "the snapshot", FormatSnapshot(plan.Track(Common), premises, body), wantNow)
	pinned(t, "the placeholder", SchemaPlaceholder, "__tenantmig_schema__")
	if _, err := plan.WithSnapshot(want); err != nil {
		t.Errorf("the snapshot is refused: %v", err)
	}
}
