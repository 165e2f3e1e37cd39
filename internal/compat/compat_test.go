// Package compat tests that programs written for the last release keep working.
//
// testdata/api holds the released Go API as stubs, which apidiff compares with
// the code. testdata/surface.txt holds the rest, one fact a line. Both are text,
// so the tests need no git history, and a new toolchain needs no new baseline.
// Additions pass. To renew both at a release:
//
//	go test ./internal/compat -renew
package compat

import (
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	module      = "github.com/tenantmig/tenantmig"
	apidiff     = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5"
	surfaceFile = "testdata/surface.txt"
)

const surfaceHeader = `# What the last release offers besides its Go API. Every line must stay true.
# Written at a release by: go test ./internal/compat -renew
`

var renew = flag.Bool("renew", false, "replace the baselines in testdata with what the code offers now")

var publicPackages = []string{
	module,
	module + "/admin",
	module + "/cli",
	module + "/tenantmigtest",
	module + "/tenantotel",
}

func TestTheReleasedGoAPIStillHolds(t *testing.T) {
	if testing.Short() {
		t.Skip("downloads and runs apidiff")
	}
	watchSources(t)
	for _, importPath := range publicPackages {
		t.Run(path.Base(importPath), func(t *testing.T) {
			stub := "./testdata/api/" + path.Base(importPath)
			args := []string{"run", apidiff, "-allow-internal"}
			if *renew {
				// A fresh stub must not differ at all, not even by lacking something.
				writeFile(t, stub+"/api.go", stubOf(t, load(t).exported(t, importPath)))
			} else {
				args = append(args, "-incompatible")
			}
			// apidiff exits 0 whatever it finds.
			changes := goCommand(t, append(args, stub, importPath)...)
			if changes != "" {
				t.Errorf("%s differs from its release:\n%s", importPath, changes)
			}
		})
	}
}

func TestTheReleasedSurfaceStillHolds(t *testing.T) {
	watchSources(t)
	current := describeSurface(t)
	if *renew {
		writeFile(t, surfaceFile, surfaceHeader+current.String())
	}
	released, err := os.ReadFile(surfaceFile)
	if err != nil {
		t.Fatal(err)
	}
	checked := 0
	for line := range strings.Lines(string(released)) {
		line = strings.TrimSpace(line)
		if line == "" || strings.HasPrefix(line, "#") {
			continue
		}
		checked++
		if !current.facts[line] {
			t.Errorf("no longer true: %s", line)
		}
	}
	if checked == 0 {
		t.Errorf("%s is empty", surfaceFile)
	}
}

// surface is a set of facts, each a line of text.
type surface struct {
	facts map[string]bool
	// publicNames gives the exported name of each of the root package's structs.
	publicNames typeNames
}

func describeSurface(t *testing.T) *surface {
	code := load(t)
	root := code.exported(t, module)
	s := &surface{facts: map[string]bool{}, publicNames: exportedStructs(root)}
	s.addCommand(code.source(t, module+"/cli"))
	s.addRoutes(t, code.source(t, module+"/admin"))
	s.addPublicJSON()
	s.addMiddlewareProblems(t)
	s.addEventKinds(root)
	s.addMetrics(t)
	for _, importPath := range code.ownPackages() {
		source := code.source(t, importPath)
		s.addEnvironment(source)
		s.addProblemCodes(source)
	}
	return s
}

func (s *surface) add(format string, args ...any) { s.facts[fmt.Sprintf(format, args...)] = true }

// String sorts the facts, and puts a blank line before each kind.
func (s *surface) String() string {
	var text strings.Builder
	previous := ""
	for _, line := range slices.Sorted(maps.Keys(s.facts)) {
		kind, _, _ := strings.Cut(line, " ")
		if kind != previous {
			text.WriteString("\n")
		}
		previous = kind
		text.WriteString(line + "\n")
	}
	return text.String()
}

// watchSources lists the module's folders. The test cache does not see what a child
// process reads, so it could otherwise repeat a pass after a file has changed.
func watchSources(t *testing.T) {
	err := filepath.WalkDir("../..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

// goCommand runs the go command, and returns its standard output.
func goCommand(t *testing.T, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(out)
}

func writeFile(t *testing.T, name, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}
