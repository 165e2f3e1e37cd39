package compat

import (
	"encoding/json"
	"go/ast"
	"go/types"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/admin"
)

var (
	routePattern = regexp.MustCompile(`^[A-Z]+ /`)
	problemCode  = regexp.MustCompile(`^[a-z]+(_[a-z]+)*$`)
)

// addRoutes finds the routes in the handler's source, as map entries whose keys are patterns,
// and keeps those that the real handler serves.
func (s *surface) addRoutes(t *testing.T, src *source) {
	// No request here gets as far as the Migrator.
	handler, err := admin.New(new(tenantmig.Migrator), func(*http.Request) error { return nil })
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range only[*ast.KeyValueExpr](src.all()) {
		pattern := src.stringOf(entry.Key)
		if routePattern.MatchString(pattern) && serves(handler, pattern) {
			s.addRoute("route "+pattern+":", src, src.reachable(entry.Value))
		}
	}
	s.addProblem(t, "admin, unknown path:", send(handler, http.MethodGet, "/no/such/path"))
	s.addProblem(t, "admin, wrong method:", send(handler, http.MethodTrace, "/tenants"))
}

func send(handler http.Handler, method, path string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(method, path, nil))
	return response
}

// serves asks with a method that no route has. That runs nothing, and the refusal lists the path's methods.
func serves(handler http.Handler, pattern string) bool {
	method, path, _ := strings.Cut(pattern, " ")
	path = strings.NewReplacer("{$}", "", "{", "", "}", "").Replace(path)
	allowed := send(handler, http.MethodTrace, path).Header().Get("Allow")
	return slices.Contains(strings.Split(allowed, ", "), method)
}

// addRoute describes a route from the code that serves it, which reads its body with decode and answers with respond.
func (s *surface) addRoute(subject string, src *source, code []ast.Node) {
	s.add("%s exists", subject)
	for _, call := range src.callsOf("(net/url.Values).Get", code) {
		s.add("%s query %s", subject, src.stringOf(call.Args[0]))
	}
	for _, call := range src.callsOf("decode", code) {
		results := src.TypeOf(call).(*types.Tuple)
		s.addDocument(subject+" request", results.At(0).Type())
	}
	for _, call := range src.callsOf("respond", code) {
		body := call.Args[len(call.Args)-1]
		s.addValue(subject+" response", src, body)
	}
	for _, selector := range only[*ast.SelectorExpr](code) {
		if status := src.statusOf(selector); status/100 == 2 {
			s.add("%s status %d", subject, status)
		}
	}
}

// addProblemCodes finds each call and literal that holds both an error's HTTP status and a code.
func (s *surface) addProblemCodes(src *source) {
	sender := "middleware"
	if src.importPath == module+"/admin" {
		sender = "admin"
	}
	for _, node := range src.all() {
		var status int64
		var code string
		for _, operand := range operandsOf(node) {
			status = max(status, src.statusOf(operand))
			if text := src.stringOf(operand); code == "" && problemCode.MatchString(text) {
				code = text
			}
		}
		if status >= http.StatusBadRequest && code != "" {
			s.add("problem %s: %d %s", sender, status, code)
		}
	}
}

// operandsOf returns a call's arguments, or a literal's values.
func operandsOf(node ast.Node) []ast.Expr {
	switch node := node.(type) {
	case *ast.CallExpr:
		return node.Args
	case *ast.CompositeLit:
		values := slices.Clone(node.Elts)
		for i, value := range values {
			if pair, ok := value.(*ast.KeyValueExpr); ok {
				values[i] = pair.Value
			}
		}
		return values
	}
	return nil
}

// addMiddlewareProblems records which problem each exported error becomes.
func (s *surface) addMiddlewareProblems(t *testing.T) {
	causes := map[string]error{
		"ErrInvalidTenant":   tenantmig.ErrInvalidTenant,
		"ErrMigrating":       tenantmig.ErrMigrating,
		"ErrMigrationFailed": tenantmig.ErrMigrationFailed,
		"ErrNoTenant":        tenantmig.ErrNoTenant,
		"ErrNotFound":        tenantmig.ErrNotFound,
		"ErrSuspended":       tenantmig.ErrSuspended,
		"ErrUnavailable":     tenantmig.ErrUnavailable,
	}
	for name, cause := range causes {
		problem, _ := tenantmig.ProblemOf(cause)
		response := httptest.NewRecorder()
		problem.Write(response)
		s.addProblem(t, "middleware, "+name+":", response)
	}
}

// addProblem describes a problem as it was sent, which is with more fields than the type has.
func (s *surface) addProblem(t *testing.T, subject string, response *httptest.ResponseRecorder) {
	var body map[string]any
	if err := json.Unmarshal(response.Body.Bytes(), &body); err != nil {
		t.Fatalf("%s %v in %q", subject, err, response.Body)
	}
	s.add("problem %s %d %s", subject, response.Code, body["code"])
	s.add("problem body is %s", response.Header().Get("Content-Type"))
	for name, value := range body {
		switch value.(type) {
		case string:
			s.add("problem body .%s string", name)
		case float64:
			s.add("problem body .%s number", name)
		}
	}
}
