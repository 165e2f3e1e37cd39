package flyway

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tenantmig/tenantmig/internal/source"
)

// settings is what a script's .conf file says.
type settings struct {
	inTransaction, replacePlaceholders bool
	encoding                           string
}

var (
	property        = regexp.MustCompile(`^([^=:\s]*)\s*[=:]?\s*(.*)$`)
	unicodeEncoding = regexp.MustCompile(`(?i)^utf[-_]?(8|16)`)
)

func readSettings(fsys fs.FS, from script, options Options) (settings, error) {
	s := settings{inTransaction: true, replacePlaceholders: true, encoding: "UTF-8"}
	if from.conf == "" {
		return s, nil
	}
	text, err := source.ReadText(fsys, from.conf)
	if err != nil {
		return s, err
	}
	values := properties(text)
	if condition, ok := values["shouldExecute"]; ok && !strings.EqualFold(condition, "true") {
		return s, errors.New("its .conf file makes it conditional")
	}
	delete(values, "shouldExecute")
	for _, key := range slices.Sorted(maps.Keys(values)) {
		value, err := substitute(values[key], from, options)
		if err == nil {
			err = s.set(key, value)
		}
		if err != nil {
			return s, fmt.Errorf("%s: %w", from.conf, err)
		}
	}
	return s, nil
}

// set takes a key in Flyway's own case only, and a value in any.
func (s *settings) set(key, value string) error {
	isTrue := strings.EqualFold(value, "true")
	switch key {
	case "encoding":
		s.encoding = value
		return nil
	case "executeInTransaction":
		s.inTransaction = isTrue
	case "placeholderReplacement":
		s.replacePlaceholders = isTrue
	default:
		return fmt.Errorf("a script has no setting %q, "+
			"only executeInTransaction, placeholderReplacement, encoding and shouldExecute", key)
	}
	if !isTrue && !strings.EqualFold(value, "false") {
		return fmt.Errorf("%s takes true or false, not %q", key, value)
	}
	return nil
}

// checkEncoding refuses text that Flyway would have read as other letters.
func (s settings) checkEncoding(text string) error {
	isASCII := !strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII })
	if isASCII || unicodeEncoding.MatchString(s.encoding) {
		return nil
	}
	return fmt.Errorf("its .conf file has encoding=%s; save it as UTF-8, and remove that line", s.encoding)
}

// properties reads Java's format. A key ends at "=", ":" or a space, a backslash continues a line,
// and the last value of a key counts.
func properties(text string) map[string]string {
	values := map[string]string{}
	entry := ""
	for line := range strings.Lines(text + "\n\n") {
		line = strings.TrimSpace(line)
		isComment := strings.HasPrefix(line, "#") || strings.HasPrefix(line, "!")
		if entry == "" && (line == "" || isComment) {
			continue
		}
		line, continues := strings.CutSuffix(line, `\`)
		entry += line
		if !continues {
			match := property.FindStringSubmatch(entry)
			values[match[1]] = match[2]
			entry = ""
		}
	}
	return values
}
