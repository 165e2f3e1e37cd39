package source

import (
	"errors"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// MaxBatch is the most rows that the batch directive takes.
const MaxBatch = 1_000_000

// Range is an UPDATE or DELETE, or a Go migration, that runs over ranges of a table's primary key.
type Range struct {
	// ID is stored with the statement's place, so how it is made must never change.
	ID string
	// Command is the statement as it is written. It is zero for a Go migration.
	Command Command
	// Table is quoted, and Alias is how the statement refers to it.
	Table, Alias string
	// Assigned holds the columns that an UPDATE sets.
	Assigned []string
	// name is the table's own, and head and where are the statement before and after its WHERE.
	name, head, where string
}

// Within returns the statement, narrowed to the rows that meet a condition.
func (r Range) Within(condition string) Command {
	c := r.Command
	c.SQL = r.head + "\nWHERE " + condition
	if r.where != "" {
		c.SQL += " AND (" + r.where + ")"
	}
	return c
}

// idOf identifies a statement by its words, whatever its layout and comments, and by how many like it come before.
func idOf(sql string, before []Range) string {
	var words []string
	for _, token := range sqltext.Tokenize(sql) {
		if token.Kind == sqltext.Word {
			token.Text = token.Name()
		}
		words = append(words, token.Text)
	}
	id := digest(strings.Join(words, " "))[:16]
	for slices.ContainsFunc(before, func(r Range) bool { return r.ID == id }) {
		id += "+"
	}
	return id
}

// findRanges prepares the Up of a file that has the batch directive.
func (f *File) findRanges() error {
	var faults []error
	for _, step := range f.Up.Steps {
		if len(step.Commands) > 1 && f.Up.NoTransaction {
			faults = append(faults, faultf(f.Name, step.Commands[0].Line,
				"batches commit one by one, so statements cannot share a transaction; remove what joins them"))
		}
		for _, c := range step.Commands {
			r, problem := parseRange(c)
			if problem != "" {
				faults = append(faults, faultf(f.Name, c.Line, "this cannot be run in batches: %s", problem))
			}
			r.ID = idOf(c.SQL, f.Up.Ranges)
			f.Up.Ranges = append(f.Up.Ranges, r)
		}
	}
	if len(f.Up.Ranges) == 0 {
		return faultf(f.Name, 0, "it has the batch directive, but no UPDATE or DELETE")
	}
	return errors.Join(faults...)
}

// parseRange reads `UPDATE table SET ... [FROM ...] [WHERE ...]` or `DELETE FROM table [USING ...] [WHERE ...]`.
func parseRange(c Command) (r Range, problem string) {
	t := sqltext.Tokenize(c.SQL)
	r = Range{Command: c, head: c.SQL}
	i := 1
	if sqltext.HasPrefix(t, "DELETE", "FROM") {
		i = 2
	} else if !t.At(0).Is("UPDATE") {
		return r, "it is not a plain UPDATE or DELETE; move it to a file of its own"
	}
	if t.At(i).Is("ONLY") {
		i++
	}
	parts, i := qualifiedName(t, i)
	if len(parts) == 0 {
		return r, "its table cannot be made out; write the name without parentheses"
	}
	r.name, r.Table = parts[len(parts)-1], sqltext.Ident(parts...)
	r.Alias = sqltext.Ident(r.name)
	for t.At(i).Is("*") || t.At(i).Is("AS") {
		i++
	}
	if next := t.At(i); next.IsName() && !next.IsAny("SET", "USING", "WHERE", "RETURNING") {
		r.Alias = sqltext.Ident(next.Name())
		i++
	}
	rest := t[i:]
	if readsTable(rest, r.name) {
		return r, "it reads its own table, so a batch would see what earlier ones changed; " +
			"put those values in a table of their own first, in an earlier file"
	}
	r.Assigned = assigned(rest)
	for j, token := range outermost(rest) {
		switch {
		case token.Is("RETURNING"):
			return r, "it has RETURNING; remove that"
		case token.Is("WHERE") && sqltext.HasPrefix(rest[j+1:], "CURRENT", "OF"):
			return r, "it depends on a cursor"
		case token.Is("WHERE") && r.where == "":
			r.head, r.where = c.SQL[:token.Offset], c.SQL[token.Offset+len(token.Text):]
		}
	}
	return r, ""
}

// qualifiedName reads a name and its dots, and returns the index after it.
func qualifiedName(t sqltext.Tokens, i int) (parts []string, next int) {
	for t.At(i).IsName() {
		parts = append(parts, sqltext.Truncate(t.At(i).Name()))
		if !t.At(i + 1).Is(".") {
			return parts, i + 1
		}
		i += 2
	}
	return nil, i
}

// outermost yields the tokens that no parenthesis or bracket encloses, and the opening ones themselves.
func outermost(t sqltext.Tokens) func(yield func(int, sqltext.Token) bool) {
	return func(yield func(int, sqltext.Token) bool) {
		depth := 0
		for i, token := range t {
			if depth == 0 && !yield(i, token) {
				return
			}
			if token.IsAny("(", "[") {
				depth++
			} else if token.IsAny(")", "]") {
				depth--
			}
		}
	}
}

// readsTable reports whether a name stands where a query has its tables.
func readsTable(t sqltext.Tokens, name string) bool {
	// inList holds, for each open parenthesis, whether its tokens are now a list of tables.
	inList := []bool{false}
	for i, token := range t {
		top := len(inList) - 1
		switch {
		case token.Is("("):
			inList = append(inList, inList[top] && t.At(i-1).IsAny("FROM", "JOIN", "ONLY", ",", "("))
		case token.Is(")") && top > 0:
			inList = inList[:top]
		case token.IsAny("FROM", "USING", "TABLE") && !t.At(i-1).Is("DISTINCT"):
			inList[top] = true
		case token.IsAny("SELECT", "WHERE", "GROUP", "ORDER", "HAVING"):
			inList[top] = false
		}
		if !inList[len(inList)-1] || !token.IsAny("FROM", "USING", "TABLE", "JOIN", "ONLY", ",", "(") {
			continue
		}
		if parts, _ := qualifiedName(t, i+1); len(parts) > 0 && parts[len(parts)-1] == name {
			return true
		}
	}
	return false
}

// assigned returns the columns of the SET with which t starts, if it does.
func assigned(t sqltext.Tokens) (columns []string) {
	if !t.At(0).Is("SET") {
		return nil
	}
	for i, token := range outermost(t) {
		if token.Is("WHERE") || token.Is("FROM") && !t.At(i-1).Is("DISTINCT") {
			break
		}
		if i > 0 && !token.Is(",") {
			continue
		}
		if t.At(i + 1).Is("(") {
			columns = append(columns, nameList(t[i+1:])...)
		} else if t.At(i + 1).IsName() {
			columns = append(columns, sqltext.Truncate(t.At(i+1).Name()))
		}
	}
	return columns
}

// nameList returns the first name of each item in the parentheses with which t starts.
func nameList(t sqltext.Tokens) (names []string) {
	for i := 1; i < len(t) && !t[i].Is(")"); i++ {
		if t[i-1].IsAny("(", ",") && t[i].IsName() {
			names = append(names, sqltext.Truncate(t[i].Name()))
		}
	}
	return names
}
