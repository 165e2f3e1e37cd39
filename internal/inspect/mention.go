package inspect

import (
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// PostgreSQL records no dependency for a name in a function's body or in a string.
// This file finds such names in text. Only the catalog can then say which of them stand for something.

// role is what the words around a name say that it is.
type role string

const (
	anyRole      role = ""
	relationRole role = "relation"
	functionRole role = "function"
	typeRole     role = "type"
)

// mention is a name in SQL text. schema is "" if the search path has to find it.
type mention struct {
	schema, name string
	role         role
}

// text is what one command or definition says of names.
type text struct {
	mentions []mention
	// optional holds what it asks about before it uses it.
	optional []mention
	// makes holds what it creates, and whether that has rows or a value of its own.
	makes map[mention]bool
	drops []mention
	// path is the search path that it sets. It is nil if it sets none.
	path []string
	// rights holds the privileges that it needs on what it mentions.
	rights map[mention][]string
	// declared holds the mentions that PostgreSQL may look up already when it creates a PL/pgSQL function.
	declared map[mention]bool
	// effect is what it does to functions and triggers.
	effect effect
}

// maxQuoting is how deep strings within strings are read: a body, its EXECUTE, and a name in that.
const maxQuoting = 4

func readText(sql string) *text {
	ts := tokenize(sql)
	t := &text{
		makes: map[mention]bool{}, rights: map[mention][]string{}, declared: map[mention]bool{}, effect: ts.effect(),
	}
	t.scan(ts, 0)
	t.mentions = slices.DeleteFunc(t.mentions, func(m mention) bool {
		return slices.Contains(t.optional, mention{schema: m.schema, name: m.name})
	})
	return t
}

// tokens adds this package's readers.
type tokens sqltext.Tokens

func tokenize(sql string) tokens { return tokens(sqltext.Tokenize(sql)) }

func (ts tokens) at(i int) sqltext.Token { return sqltext.Tokens(ts).At(i) }

func (ts tokens) is(i int, words ...string) bool { return slices.ContainsFunc(words, ts.at(i).Is) }

func (ts tokens) isName(i int) bool {
	return ts.at(i).Kind == sqltext.Word || ts.at(i).Kind == sqltext.Quoted
}

// name reads the name that starts at i, and returns the index after it.
func (ts tokens) name(i int) (mention, int) {
	first := sqltext.Truncate(ts[i].Name())
	if ts.is(i+1, ".") && ts.isName(i+2) {
		return mention{schema: first, name: sqltext.Truncate(ts[i+2].Name())}, i + 3
	}
	return mention{name: first}, i + 1
}

func (t *text) scan(ts tokens, depth int) {
	// inList tells, for each open parenthesis, whether a comma leads to another table.
	inList := []bool{false}
	dynamic, inRows := ts.runsStrings(), false
	for i := 0; i < len(ts); i++ {
		top := len(inList) - 1
		inRows = inRows && !ts.is(i, ";") || ts.writesRows(i)
		switch {
		case ts.is(i, "("):
			inList = append(inList, false)
		case ts.is(i, ")"):
			inList = inList[:max(top, 1)]
		case ts.is(i, ";", "select", "where", "set", "group", "order", "returning", "into", "loop", "then"):
			inList[top] = false
		case ts.is(i, "from", "truncate"):
			inList[top] = ts.leadsToTable(i)
		case ts.is(i, "search_path") && ts.is(i-1, "set", "local") && ts.is(i+1, "=", "to"):
			t.path = ts.schemas(i + 2)
		case ts[i].Kind == sqltext.String:
			t.scanString(ts, i, depth, dynamic, inRows)
		case ts.isName(i):
			m, end := ts.name(i)
			t.note(ts, m, i, end, inList[top])
			i = end - 1
		}
	}
}

// leadsToTable reports a word that a table's name follows.
func (ts tokens) leadsToTable(i int) bool {
	if ts.is(i, "from") {
		return !ts.is(i-1, "distinct") && !ts.is(i-3, "extract", "substring", "trim")
	}
	if ts.is(i, "into") {
		return ts.is(i-1, "insert", "merge")
	}
	return ts.is(i, "join", "update", "table", "only", "truncate", "references", "using", "like", "copy")
}

// note records the name m, which runs from token i up to end.
func (t *text) note(ts tokens, m mention, i, end int, inList bool) {
	if made, holdsData := ts.creates(i); made {
		t.makes[m] = holdsData
		return
	}
	ifExists := ts.is(i-2, "if") && ts.is(i-1, "exists")
	if ts.is(i-2, "drop") || ifExists && ts.is(i-4, "drop") {
		t.drops = append(t.drops, m)
	}
	if ifExists {
		return
	}
	table := ts.leadsToTable(i-1) || inList && ts.is(i-1, ",") || ts.is(end, "%")
	called := ts.is(end, "(")
	switch {
	case m.schema != "":
	case called && ts.is(i-1, "from", "join", ","):
		m.role = functionRole
	case table:
		m.role = relationRole
	case called:
		m.role = functionRole
	case ts.is(i-1, ":") || ts.isName(i-1) && ts.is(end, ";", ":", ",", ")", "[", "not", "default"):
		m.role = typeRole
	default:
		return
	}
	t.mentions = append(t.mentions, m)
	if right := ts.right(i, end, table); right != "" {
		t.rights[m] = append(t.rights[m], right)
	} else {
		t.declared[m] = true
	}
}

// right returns the privilege that is needed on the name from i up to end, or "" if the name is not in a query.
func (ts tokens) right(i, end int, table bool) string {
	if ts.is(i-1, "only") {
		i--
	}
	switch {
	case ts.is(end, "%") || ts.is(i-1, "references", "like"):
		return ""
	case ts.is(i-2, "insert") && ts.is(i-1, "into"):
		return "INSERT"
	case ts.is(i-2, "delete") && ts.is(i-1, "from"):
		return "DELETE"
	case ts.is(i-1, "update"):
		return "UPDATE"
	case ts.is(i-1, "truncate") || ts.is(i-2, "truncate"):
		return "TRUNCATE"
	case ts.is(end, "(") && !ts.is(i-1, "table", "copy"):
		return "EXECUTE"
	case table:
		return "SELECT"
	}
	return ""
}

// runsStrings reports code that may run any of its strings.
func (ts tokens) runsStrings() bool {
	for i := range ts {
		if ts.is(i, "execute") && !ts.is(i+1, "function", "procedure", "on") {
			return true
		}
	}
	return false
}

// writesRows reports the start of a statement whose strings are values for a table.
func (ts tokens) writesRows(i int) bool {
	return ts.is(i, "insert") && ts.is(i+1, "into") || ts.is(i, "delete") && ts.is(i+1, "from") ||
		ts.is(i, "update") && (i == 0 || ts.is(i-1, ";", "begin", "then", "else", "loop"))
}

// creates reports whether the name at i is that of something new, and whether that holds data.
func (ts tokens) creates(i int) (made, holdsData bool) {
	if ts.is(i-2, "rename") && ts.is(i-1, "to") {
		return true, false
	}
	if ts.is(i, "if") {
		return false, false
	}
	kind := i - 1
	if ts.is(i-3, "if") && ts.is(i-2, "not") && ts.is(i-1, "exists") {
		kind = i - 4
	}
	verb := kind - 1
	for ts.is(verb, "or", "replace", "unlogged", "temp", "temporary", "materialized", "recursive", "foreign") {
		verb--
	}
	holdsData = ts.is(kind, "table", "sequence")
	other := ts.is(kind, "view", "function", "procedure", "aggregate", "type", "domain", "collation")
	return ts.is(verb, "create") && (holdsData || other), holdsData
}

// scanString reads the string at i as a name where one is due, and as SQL if it may be run.
// dynamic is set if the code around it runs strings, and inRows if its statement writes rows.
func (t *text) scanString(ts tokens, i, depth int, dynamic, inRows bool) {
	if depth == maxQuoting || ts.is(i-1, "is", "raise", "notice", "warning", "exception") {
		return // the latter are comments and messages
	}
	inner := tokenize(unquote(ts[i].Text))
	var m mention
	end := -1
	if inner.isName(0) {
		m, end = inner.name(0)
	}
	isName := end == len(inner)
	isBody := ts.is(i-1, "as", "do") || ts.is(i-3, "do") && ts.is(i-2, "language")
	isQuery := inner.is(0, "select", "insert", "update", "delete", "merge", "with", "call", "truncate", "refresh")
	call := i - 1
	for ts.is(call, "(") {
		call--
	}
	switch {
	case ts.is(call, "to_regclass", "to_regproc", "to_regprocedure", "to_regtype"):
		t.optional = append(t.optional, m)
	case isName && (ts.is(call, "nextval", "currval", "setval") || ts.castTo(i, "regclass")):
		m.role = relationRole
		t.mentions = append(t.mentions, m)
		if ts.is(call, "nextval") {
			t.rights[m] = append(t.rights[m], "USAGE")
		}
	case isBody, ts.castTo(i, "regproc", "regprocedure", "regtype", "regconfig"):
		t.scan(inner, depth+1)
	case inRows:
	case dynamic, isName, isQuery: // a function may take a table's name, or a query
		t.scan(inner, depth+1)
	}
}

// castTo reports whether the string at i is cast to one of some types.
func (ts tokens) castTo(i int, types ...string) bool {
	return ts.is(i+1, ":") && ts.is(i+3, types...) || ts.is(i+1, "as") && ts.is(i+2, types...)
}

// schemas reads the value of a search path that starts at i.
func (ts tokens) schemas(i int) []string {
	path := []string{}
	for ; ; i += 2 {
		if ts.is(i, "$") {
			i++ // of $user
		}
		if ts.at(i).Kind == sqltext.String {
			path = append(path, unquote(ts[i].Text))
		} else if ts.isName(i) {
			path = append(path, ts[i].Name())
		}
		if !ts.is(i+1, ",") {
			return path
		}
	}
}

var escapes = strings.NewReplacer(`''`, `'`, `\'`, `'`, `\\`, `\`, `\n`, "\n", `\t`, "\t")

// unquote returns the contents of a string token, as far as finding names needs them.
func unquote(s string) string {
	switch s[0] {
	case '$':
		tag := strings.IndexByte(s[1:], '$') + 2
		return s[tag : len(s)-tag]
	case '\'':
		return strings.ReplaceAll(s[1:len(s)-1], "''", "'")
	}
	return escapes.Replace(s[2 : len(s)-1])
}

// OwnPath returns the search path that one of the structure's functions sets, if that leaves
// out the schema, and the schema's objects which the function names and so cannot find.
func (s Structure) OwnPath(function Key) (path, missed []string) {
	t := readText(s.Objects[function].Definition)
	if t.path == nil || slices.Contains(t.path, s.Schema) {
		return nil, nil
	}
	own := map[mention]bool{}
	for key := range s.Objects {
		switch key.Kind {
		case "table", "view", "materialized view", "foreign table", "sequence":
			own[mention{name: key.Name, role: relationRole}] = true
		case "function":
			name, _, _ := strings.Cut(key.Name, "(")
			own[mention{name: name, role: functionRole}] = true
		}
	}
	for _, m := range t.mentions {
		if own[m] && !slices.Contains(missed, m.name) {
			missed = append(missed, m.name)
		}
	}
	return t.path, missed
}
