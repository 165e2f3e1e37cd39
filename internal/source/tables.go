package source

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

const plainName = `("[^"%']+"|[\pL_][\pL\d_]*)`

var (
	createsAnywhere = regexp.MustCompile(`(?i)\bcreate\s+(?:unlogged\s+)?table\b|^select\s[^']*\binto\s`)
	createsFixed    = regexp.MustCompile(
		`(?i)\bcreate\s+(?:unlogged\s+)?table\s+(?:if\s+not\s+exists\s+)?` + plainName + `\s*\.`)
	movesTable = regexp.MustCompile(
		`(?i)\balter\s+table\s+(?:if\s+exists\s+)?(?:only\s+)?(?:"[^"]+"|[^\s."]+)\s+set\s+schema\s+` +
			plainName + `\s*(?:;|$|\$|'\s*;)`)
	setsSchema = regexp.MustCompile(`(?i)\bset\s+schema\b`)
	comments   = regexp.MustCompile(`(?s)--[^\n]*|/\*.*?\*/`)
)

// laterSchema returns the schema, named outright, in which a block makes a table or to which a command moves one.
func laterSchema(sql string) string {
	head, _ := sqltext.NewScanner(sql).Next()
	if !head.Is("DO") && !head.Is("ALTER") {
		return ""
	}
	sql = comments.ReplaceAllString(sql, " ")
	matches := slices.Concat(createsFixed.FindAllStringSubmatch(sql, -1), movesTable.FindAllStringSubmatch(sql, -1))
	for _, match := range matches {
		if !strings.EqualFold(match[1], "pg_temp") {
			return match[1]
		}
	}
	return ""
}

// DoubtfulTables returns the first common file that makes a table, if the text of the files
// does not show that any stays in the tenant's schema. Otherwise it returns nil.
func (p *Plan) DoubtfulTables() *File { return p.doubtful }

func doubtfulTables(files []*File) *File {
	var first *File
	var hasOwn, moves, runs, waived bool
	for _, f := range files {
		waived = waived || slices.Contains(f.Allowed, OutsideSchema)
		for _, step := range f.Up.Steps {
			for _, c := range step.Commands {
				if head, _ := sqltext.NewScanner(c.SQL).Next(); head.Is("INSERT") {
					continue
				}
				match := createsTable.FindStringSubmatch(c.SQL)
				hasOwn = hasOwn || match != nil && match[2] == ""
				moves = moves || setsSchema.MatchString(c.SQL)
				runs = runs || match != nil || mayCreateTable.MatchString(c.SQL)
				if first == nil && createsAnywhere.MatchString(c.SQL) {
					first = f
				}
			}
		}
	}
	if waived || !runs || hasOwn && !moves {
		return nil
	}
	return first
}
