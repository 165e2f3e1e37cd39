package tenantmig_test

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const modulePath = "github.com/tenantmig/tenantmig"

func TestTheRootPackageImportsLittle(t *testing.T) {
	t.Parallel()
	modules := func(packages ...string) []string {
		args := append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}"}, packages...)
		return strings.Fields(string(must(exec.Command("go", args...).Output())))
	}
	allowed := append(modules("github.com/jackc/pgx/v5/stdlib", "github.com/pressly/goose/v3"), modulePath)
	for _, module := range modules(".") {
		if !strings.HasPrefix(module, "golang.org/x/") && !slices.Contains(allowed, module) {
			t.Errorf("importing tenantmig compiles %s", module)
		}
	}
}

// A user's go mod tidy follows the tests of the root package, and of each package that it imports.
func TestAUsersGoSumListsFewModules(t *testing.T) {
	if testing.Short() {
		t.Skip("go mod tidy may need the network")
	}
	t.Parallel()
	const tooMany = 35
	dir := t.TempDir()
	for name, text := range map[string]string{
		"main.go": fmt.Sprintf("package main\n\nimport _ %q\n\nfunc main() {}\n", modulePath),
		"go.mod":  fmt.Sprintf("module user\n\nreplace %s => %q\n", modulePath, must(os.Getwd())),
		// Our sums spare it most look-ups, and tidy drops those that the user does not need.
		"go.sum": string(must(os.ReadFile("go.sum"))),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, args := range [][]string{{"mod", "tidy"}, {"build", "."}} {
		cmd := exec.CommandContext(t.Context(), "go", args...)
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, out)
		}
	}
	modules := map[string]bool{}
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(dir, "go.sum"))))) {
		modules[strings.Fields(line)[0]] = true
	}
	t.Logf("a user's go.sum lists %d modules", len(modules))
	if len(modules) >= tooMany {
		t.Errorf("want fewer than %d; move the tests that import the extra ones to internal/integration:\n%s",
			tooMany, strings.Join(slices.Sorted(maps.Keys(modules)), "\n"))
	}
}
