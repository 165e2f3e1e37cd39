package compat

import (
	"encoding/json"
	"go/ast"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// codebase is the public packages and all that they import.
type codebase struct {
	files    *token.FileSet
	packages map[string]listedPackage
	importer types.Importer
}

// listedPackage is what `go list` says of a package.
type listedPackage struct {
	ImportPath string
	Dir        string
	Export     string
	GoFiles    []string
}

func load(t *testing.T) *codebase {
	c := &codebase{files: token.NewFileSet(), packages: map[string]listedPackage{}}
	args := append([]string{"list", "-deps", "-export", "-json=ImportPath,Dir,Export,GoFiles"}, publicPackages...)
	decoder := json.NewDecoder(strings.NewReader(goCommand(t, args...)))
	for decoder.More() {
		var listed listedPackage
		if err := decoder.Decode(&listed); err != nil {
			t.Fatal(err)
		}
		c.packages[listed.ImportPath] = listed
	}
	c.importer = importer.ForCompiler(c.files, "gc", func(importPath string) (io.ReadCloser, error) {
		return os.Open(c.packages[importPath].Export)
	})
	return c
}

// ownPackages returns the import paths of this module's packages that a user's program can contain.
func (c *codebase) ownPackages() []string {
	var own []string
	for importPath := range c.packages {
		if importPath == module || strings.HasPrefix(importPath, module+"/") {
			own = append(own, importPath)
		}
	}
	return own
}

// exported returns a package as its importers see it.
func (c *codebase) exported(t *testing.T, importPath string) *types.Package {
	pkg, err := c.importer.Import(importPath)
	if err != nil {
		t.Fatal(err)
	}
	return pkg
}

// source is a package's syntax with its types, which shows what reflection cannot: unexported and anonymous types.
type source struct {
	*types.Info
	importPath string
	files      []*ast.File
	// bodies holds the package's functions, and the function literals that are assigned to a variable.
	bodies map[types.Object]ast.Node
}

func (c *codebase) source(t *testing.T, importPath string) *source {
	s := &source{
		Info: &types.Info{
			Types: map[ast.Expr]types.TypeAndValue{},
			Defs:  map[*ast.Ident]types.Object{},
			Uses:  map[*ast.Ident]types.Object{},
		},
		importPath: importPath,
		bodies:     map[types.Object]ast.Node{},
	}
	listed := c.packages[importPath]
	for _, name := range listed.GoFiles {
		file, err := parser.ParseFile(c.files, filepath.Join(listed.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		s.files = append(s.files, file)
	}
	config := types.Config{Importer: c.importer}
	if _, err := config.Check(importPath, c.files, s.files, s.Info); err != nil {
		t.Fatal(err)
	}
	for _, function := range only[*ast.FuncDecl](s.all()) {
		s.bodies[s.ObjectOf(function.Name)] = function
	}
	for _, assignment := range only[*ast.AssignStmt](s.all()) {
		name, isName := assignment.Lhs[0].(*ast.Ident)
		literal, isFunction := assignment.Rhs[0].(*ast.FuncLit)
		if isName && isFunction {
			s.bodies[s.ObjectOf(name)] = literal
		}
	}
	return s
}

// all returns every node of the package.
func (s *source) all() []ast.Node {
	var nodes []ast.Node
	for _, file := range s.files {
		for node := range ast.Preorder(file) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// reachable returns the nodes of start, and of the package's functions that it refers to, however indirectly.
func (s *source) reachable(start ast.Node) []ast.Node {
	var nodes []ast.Node
	seen := map[ast.Node]bool{}
	var visit func(ast.Node)
	visit = func(root ast.Node) {
		if root == nil || seen[root] {
			return
		}
		seen[root] = true
		for node := range ast.Preorder(root) {
			nodes = append(nodes, node)
			if name, ok := node.(*ast.Ident); ok {
				visit(s.bodies[s.Uses[name]])
			}
		}
	}
	visit(start)
	return nodes
}

// only returns the nodes that are of type N.
func only[N ast.Node](nodes []ast.Node) []N {
	var matching []N
	for _, node := range nodes {
		if n, ok := node.(N); ok {
			matching = append(matching, n)
		}
	}
	return matching
}

// callsOf returns the calls among nodes of a function, which is named as in "os.Getenv" or "(net/url.Values).Get".
// The package's own functions and methods go by their bare names.
func (s *source) callsOf(name string, nodes []ast.Node) []*ast.CallExpr {
	var calls []*ast.CallExpr
	for _, call := range only[*ast.CallExpr](nodes) {
		function, ok := s.objectOf(call.Fun).(*types.Func)
		if !ok {
			continue
		}
		isOwn := function.Pkg() != nil && function.Pkg().Path() == s.importPath
		if function.FullName() == name || (isOwn && function.Name() == name) {
			calls = append(calls, call)
		}
	}
	return calls
}

// objectOf returns what an expression such as f, x.f or f[T] names, or nil.
func (s *source) objectOf(expr ast.Expr) types.Object {
	switch expr := expr.(type) {
	case *ast.Ident:
		return s.Uses[expr]
	case *ast.SelectorExpr:
		return s.Uses[expr.Sel]
	case *ast.IndexExpr:
		return s.objectOf(expr.X)
	}
	return nil
}

// stringOf returns the value of a constant string, or "".
func (s *source) stringOf(expr ast.Expr) string {
	value := s.Types[expr].Value
	if value == nil || value.Kind() != constant.String {
		return ""
	}
	return constant.StringVal(value)
}

// statusOf returns the value of a constant such as http.StatusOK, or 0.
func (s *source) statusOf(expr ast.Expr) int64 {
	c, ok := s.objectOf(expr).(*types.Const)
	if !ok || c.Pkg() == nil {
		return 0
	}
	if c.Pkg().Path() != "net/http" || !strings.HasPrefix(c.Name(), "Status") {
		return 0
	}
	status, _ := constant.Int64Val(c.Val())
	return status
}
