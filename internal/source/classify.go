package source

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

func begins(c sqltext.Command) bool  { return c.Starts("BEGIN") || c.Starts("START", "TRANSACTION") }
func commits(c sqltext.Command) bool { return c.Starts("COMMIT") || c.Starts("END") }

// transactionModes rewrites the options of a BEGIN as a SET TRANSACTION, or "".
func transactionModes(c sqltext.Command) string {
	for _, t := range c.Head[1:] {
		if !t.Is("TRANSACTION") && !t.Is("WORK") {
			return "SET TRANSACTION " + c.Text[t.Offset-c.Offset:]
		}
	}
	return ""
}

// refusal says why a command cannot be part of a migration, or "".
func refusal(c sqltext.Command, transactional bool) string {
	switch {
	case c.Starts("ROLLBACK") && !c.Has("TO"), c.Starts("ABORT"),
		c.Starts("PREPARE", "TRANSACTION"), c.Starts("COMMIT", "PREPARED"):
		return "this would end the transaction that records the file; remove it"
	case c.Starts("DISCARD", "ALL"), c.Starts("SELECT") && c.Has("pg_advisory_unlock_all"):
		return "this would release the tenant's migration lock; remove it"
	case c.Starts(`\`):
		return "this is a psql command, not SQL; remove it"
	case c.Starts("COPY") && fromStdin.MatchString(c.Text):
		return "COPY FROM STDIN needs psql; write the rows as INSERTs (pg_dump --inserts)"
	case c.Starts("DO") && dropsExtension.MatchString(c.Text):
		return "this would drop an extension, and with it other tenants' columns; remove it"
	case transactional && classify(c).Kind > Setting:
		return "this cannot run inside a transaction; add the line `-- +goose NO TRANSACTION`"
	}
	return ""
}

var (
	fromStdin        = regexp.MustCompile(`(?i)\bfrom\s+stdin\b`)
	asQuery          = regexp.MustCompile(`(?i)\bas\b`)
	dropsExtension   = regexp.MustCompile(`(?i)\bdrop\s+extension\b`)
	createsExtension = regexp.MustCompile(`(?i)\bcreate\s+extension\s+([^;']|'[\w.]+')+`)
	pathConfig       = regexp.MustCompile(`(?i)^select\s+(pg_catalog\.)?set_config\s*` +
		`\(\s*'search_path'\s*,\s*'[^']*'\s*,\s*\w+\s*\)$`)
	sessionState = regexp.MustCompile(`(?i)\b(temp|temporary)\s+(table|view|sequence)\b` +
		`|\binto\s+temp` +
		`|\b(pg_temp|set_config|currval|lastval)\b`)
)

// setsPath reports a command whose only effect is to change the search path.
func setsPath(c sqltext.Command) bool {
	if c.Starts("SELECT") {
		return pathConfig.MatchString(c.Text)
	}
	if !c.Starts("SET") && !c.Starts("RESET") {
		return false
	}
	rest := c.Head[1:]
	if sqltext.HasPrefix(rest, "LOCAL") || sqltext.HasPrefix(rest, "SESSION") {
		rest = rest[1:]
	}
	return len(rest) > 0 && slices.Contains([]string{"search_path", "schema", "all"}, strings.ToLower(rest[0].Name()))
}

func mentionsPath(text string) bool {
	text = strings.ToLower(text)
	return strings.Contains(text, "search_path") || strings.Contains(text, "set_config")
}

// plainDDL reports a command that defines something, and runs no query of its own.
func plainDDL(c sqltext.Command) bool {
	if c.Starts("CREATE") {
		return !asQuery.MatchString(c.Text)
	}
	return c.Starts("ALTER") || c.Starts("DROP") || c.Starts("COMMENT")
}

// NeedsNoTransaction reports a command that PostgreSQL refuses in a transaction.
func NeedsNoTransaction(c sqltext.Command) bool { return classify(c).Kind > Setting }

// classify returns the step that a command is when it runs on its own. What it
// takes for Atomic the engine may still find to be Opaque, such as a CALL that commits.
func classify(c sqltext.Command) Step {
	switch {
	case c.Starts("CREATE", "INDEX", "CONCURRENTLY"), c.Starts("CREATE", "UNIQUE", "INDEX", "CONCURRENTLY"):
		return indexStep(c)
	case c.Starts("DROP", "INDEX", "CONCURRENTLY"), c.Starts("VACUUM"), c.Starts("REINDEX") && c.Has("CONCURRENTLY"):
		return Step{Kind: Repeatable}
	case c.Starts("ALTER", "TABLE") && c.Has("DETACH") && c.Has("CONCURRENTLY"):
		return detachStep(c)
	case c.Starts("SET", "LOCAL"), c.Starts("SET", "CONSTRAINTS"), c.Starts("SET", "TRANSACTION"):
		return Step{}
	case c.Starts("SET"), c.Starts("RESET"):
		return Step{Kind: Setting}
	case c.Starts("INSERT"):
		return Step{}
	}
	return Step{LeavesState: c.Starts("PREPARE") || c.Starts("DECLARE") || sessionState.MatchString(c.Text)}
}

// indexStep reads CREATE INDEX CONCURRENTLY [IF NOT EXISTS] [name] ON [ONLY] table.
func indexStep(c sqltext.Command) Step {
	on := slices.IndexFunc(c.Head, func(t sqltext.Token) bool { return t.Is("ON") })
	if on < 0 {
		return Step{Kind: Opaque}
	}
	step := Step{Kind: Index}
	if name := c.Head[on-1]; !name.Is("CONCURRENTLY") {
		step.IndexName = name.Name()
	}
	rest := c.Head[on+1:]
	if sqltext.HasPrefix(rest, "ONLY") {
		rest = rest[1:]
	}
	parts, _ := qualifiedName(rest, 0)
	step.Table = sqltext.Ident(parts...)
	return step
}

// Blocking returns a step that builds or drops an index concurrently as one that
// does it in a transaction, and so waits for no old snapshot. Any other is returned as it is.
func (s Step) Blocking() Step {
	if s.Kind != Index && s.Kind != Repeatable {
		return s
	}
	c := s.Commands[0]
	t := sqltext.Tokenize(c.SQL)
	i := slices.IndexFunc(t, func(token sqltext.Token) bool { return token.Is("CONCURRENTLY") })
	if i < 0 || !t.At(i-1).IsAny("INDEX", "TABLE") {
		return s
	}
	c.SQL = c.SQL[:t[i].Offset] + c.SQL[t[i].Offset+len(t[i].Text):]
	return Step{Commands: []Command{c}}
}

// detachStep reads ALTER TABLE [IF EXISTS] [ONLY] table DETACH PARTITION partition CONCURRENTLY.
func detachStep(c sqltext.Command) Step {
	t := sqltext.Tokens(c.Head[2:])
	if sqltext.HasPrefix(t, "IF", "EXISTS") {
		t = t[2:]
	}
	if sqltext.HasPrefix(t, "ONLY") {
		t = t[1:]
	}
	table, i := qualifiedName(t, 0)
	partition, _ := qualifiedName(t, i+2)
	if !t.At(i).Is("DETACH") || len(table) == 0 || len(partition) == 0 {
		return Step{Kind: Opaque}
	}
	return Step{Kind: Detach, Table: sqltext.Ident(table...), Partition: sqltext.Ident(partition...)}
}

// extensionsOf returns the extensions that a command creates, and whether the
// command is to be left out. A DROP EXTENSION is left out too: an extension
// belongs to the database, and dropping it drops other tenants' columns.
func extensionsOf(c located) (extensions []Extension, replaced bool) {
	switch {
	case c.Starts("CREATE", "EXTENSION"):
		if e, ok := parseExtension(c.Head, c.line); ok {
			return []Extension{e}, true
		}
	case c.Starts("DROP", "EXTENSION"), c.Starts("COMMENT", "ON", "EXTENSION"):
		return nil, true
	case c.Starts("DO"):
		// The block stays. It finds the extension there, as it would on a second run.
		for _, text := range createsExtension.FindAllString(c.Text, -1) {
			if inner, err := sqltext.Split(text); err == nil && len(inner) == 1 {
				if e, ok := parseExtension(inner[0].Head, c.line); ok {
					e.Optional = true
					extensions = append(extensions, e)
				}
			}
		}
	}
	return extensions, false
}

func parseExtension(head []sqltext.Token, line int) (Extension, bool) {
	if !sqltext.HasPrefix(head, "CREATE", "EXTENSION") {
		return Extension{}, false
	}
	rest := head[2:]
	if sqltext.HasPrefix(rest, "IF", "NOT", "EXISTS") {
		rest = rest[3:]
	}
	if len(rest) == 0 || rest[0].Kind != sqltext.Word && rest[0].Kind != sqltext.Quoted {
		return Extension{}, false
	}
	e := Extension{Name: rest[0].Name(), Line: line}
	for rest = rest[1:]; len(rest) > 0; rest = rest[1:] {
		switch {
		case rest[0].Is("WITH"):
		case rest[0].Is("CASCADE"):
			e.Cascade = true
		case rest[0].Is("SCHEMA") && len(rest) > 1:
			e.Schema = rest[1].Name()
			rest = rest[1:]
		case rest[0].Is("VERSION") && len(rest) > 1:
			e.Version = rest[1].Text
			rest = rest[1:]
		default:
			return Extension{}, false
		}
	}
	return e, true
}
