package flyway

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// section is one script as the Up or the Down of a goose file.
type section struct {
	// original is the script as written, and replaced has the values of its placeholders.
	original, replaced string
	text               string
	noTransaction      bool
}

// schemaMark stands for the tenant's schema while a script is converted.
const schemaMark = "__tenant_schema__"

var (
	// Flyway passes over two dollar signs together, so $${a}$$ holds no placeholder.
	placeholder   = regexp.MustCompile(`\$\$|\$\{[^{}\s]+\}`)
	inOwnSchema   = regexp.MustCompile(`(?i)\s+(with\s+)?schema\s+"?` + schemaMark + `"?`)
	selectsInto   = regexp.MustCompile(`(?is)^(select|with)\b.*\binto\b`)
	ownSchemaOnly = regexp.MustCompile(`(?i)^(create\s+schema\s+(if\s+not\s+exists\s+)?` +
		`|set\s+((local|session)\s+)?(search_path\s*(=|to)|schema)\s*)` +
		`["']?` + schemaMark + `["']?(\s*,\s*"?public"?)?$`)
)

func readSection(fsys fs.FS, from script, options Options) (section, error) {
	var s section
	settings, err := readSettings(fsys, from, options)
	if err != nil {
		return s, err
	}
	if s.original, err = source.ReadText(fsys, from.path); err != nil {
		return s, err
	}
	if err := settings.checkEncoding(s.original); err != nil {
		return s, err
	}
	text := s.original
	if settings.replacePlaceholders {
		if text, err = substitute(text, from, options); err != nil {
			return s, err
		}
	}
	s.replaced = text
	commands, err := sqltext.Split(text)
	if err != nil {
		return s, err
	}
	if lastIsOpen(text, commands) {
		return s, errors.New("its last statement leaves a parenthesis or a BEGIN ATOMIC open")
	}
	s.noTransaction = !settings.inTransaction
	var b strings.Builder
	done := 0
	for i, c := range commands {
		b.WriteString(comments(text[done:c.Offset]))
		done = c.Offset + len(c.Text)
		// Before PostgreSQL 12 Flyway ran such a script without a transaction.
		// One that uses its new value still has to be.
		addsValue := c.Starts("ALTER", "TYPE") && c.Has("ADD") && c.Has("VALUE") && usesValue(c, text[done:])
		commitsEarly := (c.Starts("COMMIT") || c.Starts("END")) && i < len(commands)-1
		s.noTransaction = s.noTransaction || source.NeedsNoTransaction(c) || addsValue || commitsEarly
		if ownSchemaOnly.MatchString(c.Text) {
			continue
		}
		sql, err := unqualify(c)
		if err != nil {
			return s, err
		}
		if slices.ContainsFunc(strings.Split(sql, "\n"), looksLikeAnnotation) {
			return s, errors.New("a comment within a statement would be taken for an annotation of goose's")
		}
		if needsStatementBlock(sql) {
			b.WriteString("-- +goose StatementBegin\n" + sql + ";\n-- +goose StatementEnd\n")
		} else {
			b.WriteString(sql + ";\n")
		}
	}
	s.text = b.String() + comments(text[done:])
	return s, nil
}

// lastIsOpen reports whether the last of a text's commands would swallow a semicolon after it.
func lastIsOpen(text string, commands []sqltext.Command) bool {
	ended, _ := sqltext.Split(text + "\n;;")
	if len(commands) == 0 || len(ended) == 0 {
		return false
	}
	return ended[len(ended)-1].Text != commands[len(commands)-1].Text
}

// needsStatementBlock reports SQL whose end goose would get wrong. It ends a statement
// at any line that ends in a semicolon, and misses one after a "--" within a string.
func needsStatementBlock(sql string) bool {
	lastLine := sql[strings.LastIndex(sql, "\n")+1:]
	return strings.Contains(sql, ";") || strings.Contains(lastLine, "--")
}

func usesValue(addition sqltext.Command, later string) bool {
	i := slices.IndexFunc(addition.Head, func(t sqltext.Token) bool { return t.Kind == sqltext.String })
	return i >= 0 && strings.Contains(later, addition.Head[i].Text)
}

func looksLikeAnnotation(line string) bool {
	isComment := strings.HasPrefix(strings.TrimSpace(line), "--")
	return isComment && (strings.Contains(line, "+goose") || strings.Contains(strings.ToLower(line), "+tenantmig"))
}

// comments rewrites what lies between two commands as line comments.
func comments(between string) string {
	var b strings.Builder
	for line := range strings.Lines(between) {
		line = strings.TrimSpace(strings.TrimLeft(line, "; \t"))
		if line != "" && !strings.HasPrefix(line, "--") {
			line = "-- " + line
		}
		if line != "" && !looksLikeAnnotation(line) {
			b.WriteString(strings.ReplaceAll(line, schemaMark, "<schema>") + "\n")
		}
	}
	return b.String()
}

func substitute(text string, from script, options Options) (string, error) {
	var missing []string
	text = placeholder.ReplaceAllStringFunc(text, func(match string) string {
		if match == "$$" {
			return match
		}
		name := match[2 : len(match)-1]
		is := func(other string) bool { return strings.EqualFold(other, name) }
		if is("flyway:defaultSchema") || slices.ContainsFunc(options.SchemaPlaceholders, is) {
			return schemaMark
		}
		if is("flyway:filename") {
			return path.Base(from.path)
		}
		for key, value := range options.Placeholders {
			if is(key) {
				return value
			}
		}
		if !slices.Contains(missing, match) {
			missing = append(missing, match)
		}
		return match
	})
	if len(missing) > 0 {
		return "", fmt.Errorf("it needs a value for %s: pass --placeholder NAME=VALUE, "+
			"or --schema-placeholder NAME for the tenant's schema", strings.Join(missing, ", "))
	}
	return text, nil
}

// unqualify removes the tenant's schema from a command. Before a name it is
// simply dropped, as it leads the search path. Anywhere else the command is run
// through EXECUTE, with the name put in as text, as Flyway would put it.
func unqualify(c sqltext.Command) (string, error) {
	if !strings.Contains(c.Text, schemaMark) {
		return c.Text, nil
	}
	if c.Starts("CREATE", "EXTENSION") {
		return inOwnSchema.ReplaceAllString(c.Text, ""), nil
	}
	var b strings.Builder
	var previous sqltext.Token
	done := 0
	scanner := sqltext.NewScanner(c.Text)
	for token, ok := scanner.Next(); ok; token, ok = scanner.Next() {
		afterName := previous.Kind == sqltext.Word || previous.Kind == sqltext.Quoted
		if token.Is(".") && afterName && previous.Name() == schemaMark {
			b.WriteString(c.Text[done:previous.Offset])
			done = token.Offset + 1
		}
		previous = token
	}
	sql := b.String() + c.Text[done:]
	if !strings.Contains(sql, schemaMark) {
		return sql, nil
	}
	isSelectInto := selectsInto.MatchString(sql) && !strings.Contains(strings.ToUpper(sql), "INSERT")
	unfitForExecute := source.NeedsNoTransaction(c) || c.Starts("SET") || isSelectInto
	if unfitForExecute || strings.Contains(sql, "$flyway") {
		shown := strings.ReplaceAll(c.Text, schemaMark, "<schema>")
		return "", fmt.Errorf("the schema's placeholder cannot be taken out of %q", shown)
	}
	return "DO $flyway$ BEGIN EXECUTE replace($flyway_sql$" + sql + "$flyway_sql$, '" + schemaMark +
		"', current_schema()); END $flyway$", nil
}
