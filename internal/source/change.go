package source

import (
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Change is an UPDATE or DELETE, as the batch directive would see it.
type Change struct {
	Range
	// Problem says why its text cannot be run in batches, or is "".
	Problem string
}

// Name returns the bare name of the table.
func (c Change) Name() string { return c.name }

// Changes returns the UPDATEs and DELETEs of the file's Up, and whether the batch directive would take the whole file.
func (f *File) Changes() (changes []Change, whole bool) {
	for _, step := range f.Up.Steps {
		for _, c := range step.Commands {
			if change := parseChange(c); change.name != "" {
				changes = append(changes, change)
			}
		}
	}
	trial := *f
	trial.Up.Ranges = nil
	return changes, trial.findRanges() == nil
}

func parseChange(c Command) Change {
	if head, _ := sqltext.NewScanner(c.SQL).Next(); !head.IsAny("UPDATE", "DELETE", "WITH") {
		return Change{}
	}
	for i, token := range outermost(sqltext.Tokenize(c.SQL)) {
		if token.IsAny("SELECT", "INSERT", "MERGE") {
			break
		}
		if !token.IsAny("UPDATE", "DELETE") {
			continue
		}
		c.SQL = c.SQL[token.Offset:]
		r, problem := parseRange(c)
		if i > 0 {
			problem = "it starts with WITH; write that as a subquery"
		}
		return Change{r, problem}
	}
	return Change{}
}

// Pins reports whether the statement's WHERE gives constants for a column, as in `id = 1` or `id IN (1, 2)`.
func (c Change) Pins(column string) bool {
	t := sqltext.Tokenize(c.Command.SQL)
	pinned, inWhere := false, false
	for i, token := range outermost(t) {
		inWhere = inWhere || token.Is("WHERE")
		switch {
		case !inWhere:
		case token.Is("OR"):
			return false
		case !token.IsName() || token.Name() != column || t.At(i-1).Is("NOT"):
		case t.At(i + 1).Is("="):
			pinned = pinned || isConstant(t.At(i+2))
		case t.At(i + 1).Is("IN"):
			pinned = pinned || isConstant(t.At(i+3))
		}
	}
	return pinned
}

func isConstant(t sqltext.Token) bool {
	return t.Text != "" && strings.ContainsAny(t.Text[:1], "'-0123456789")
}

// KeyColumns returns the columns in a definition such as `PRIMARY KEY (a, b)`.
func KeyColumns(definition string) []string {
	_, list, _ := strings.Cut(definition, "(")
	return nameList(sqltext.Tokenize("(" + list))
}
