package flyway

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
)

// Options supplies the values of placeholders.
type Options struct {
	Placeholders map[string]string
	// SchemaPlaceholders stand for the tenant's schema, as flyway:defaultSchema always does.
	SchemaPlaceholders []string
}

// File is a goose file and the Flyway script that it came from.
type File struct {
	Name string `json:"name"`
	From string `json:"from"`
	Text string `json:"-"`
}

// Problem is a script that was not converted.
type Problem struct {
	Script string `json:"script"`
	Reason string `json:"reason"`
}

// script is a Flyway file whose name has been read.
type script struct {
	path, version, description string
}

var (
	scriptName = regexp.MustCompile(`^(?:([VUB])(\d+(?:[._]\d+)*)|R)(?:__(.*?))?\.((?i:sql)|java|kt|class)$`)
	nonWord    = regexp.MustCompile(`[^a-z0-9]+`)
)

// Convert turns the scripts under fsys into goose files, numbered from 1 in
// Flyway's order, the repeatable ones last. A script that cannot be converted
// keeps its number free, so that a file written by hand can take its place.
func Convert(fsys fs.FS, options Options) (files []File, problems []Problem, err error) {
	found, err := findScripts(fsys)
	if err != nil {
		return nil, nil, err
	}
	if len(found.scripts) == 0 {
		return nil, nil, errors.New("there is no script named V1__words.sql or R__words.sql")
	}
	problems = found.problems
	scripts := found.scripts
	slices.SortStableFunc(scripts, compareScripts)
	for i, s := range scripts {
		if i > 0 && s.version != "" && scripts[i-1].version == s.version {
			return nil, nil, fmt.Errorf("%s and %s both have version %s", scripts[i-1].path, s.path, s.version)
		}
		words := strings.Trim(nonWord.ReplaceAllString(strings.ToLower(s.description), "_"), "_")
		name := fmt.Sprintf("%05d_%s.sql", i+1, cmp.Or(words[:min(len(words), 100)], "migration"))
		text, err := convert(fsys, s, found.undo[s.version], options)
		delete(found.undo, s.version)
		if err == nil {
			err = source.Validate(name, text)
		}
		if err != nil {
			reason := fmt.Sprintf("%v; mend it, or write %s by hand", err, name)
			if s.version != "" {
				reason += " with the line `-- +tenantmig flyway " + s.version + "`"
			}
			problems = append(problems, Problem{s.path, reason})
			continue
		}
		files = append(files, File{Name: name, From: s.path, Text: text})
	}
	for _, name := range slices.Sorted(maps.Values(found.undo)) {
		problems = append(problems, Problem{name, "no versioned script has its version"})
	}
	return files, problems, nil
}

// listing is the files of a Flyway folder, sorted by what their names say.
type listing struct {
	scripts []script
	// undo holds the paths of the undo scripts by version.
	undo     map[string]string
	problems []Problem
}

func findScripts(fsys fs.FS) (*listing, error) {
	found := &listing{undo: map[string]string{}}
	count := 0
	err := fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		if hidden && entry.IsDir() {
			return fs.SkipDir
		}
		if hidden || entry.IsDir() {
			return nil
		}
		count++
		if count > source.MaxFiles {
			return fmt.Errorf("there are more files than the limit of %d", source.MaxFiles)
		}
		found.add(name)
		return nil
	})
	return found, err
}

func (l *listing) add(name string) {
	match := scriptName.FindStringSubmatch(path.Base(name))
	if match == nil {
		if strings.EqualFold(path.Ext(name), ".sql") {
			const reason = "it is a callback, or is not named as a migration; put what it does in a file of its own"
			l.problems = append(l.problems, Problem{name, reason})
		}
		return
	}
	prefix, version, description := match[1], normalize(match[2]), match[3]
	switch prefix {
	case "B":
		const reason = "a baseline script repeats the versioned ones; `tenantmig snapshot` makes its like"
		l.problems = append(l.problems, Problem{name, reason})
	case "U":
		l.undo[version] = name
	default:
		l.scripts = append(l.scripts, script{path: name, version: version, description: description})
	}
}

func compareScripts(a, b script) int {
	switch {
	case a.version != "" && b.version != "":
		return compareVersions(a.version, b.version)
	case a.version == "" && b.version == "":
		return cmp.Compare(strings.ReplaceAll(a.description, "_", " "), strings.ReplaceAll(b.description, "_", " "))
	}
	return cmp.Compare(b.version, a.version)
}

func convert(fsys fs.FS, s script, undoPath string, options Options) (string, error) {
	if !strings.EqualFold(path.Ext(s.path), ".sql") {
		return "", errors.New("it is code, not SQL")
	}
	up, err := readSection(fsys, s.path, options)
	if err != nil {
		return "", err
	}
	origin := s.version
	if origin == "" {
		origin = fmt.Sprint("r ", checksum(up.original))
	}
	body := "-- +goose Up\n" + up.text
	if undoPath != "" {
		down, err := readSection(fsys, undoPath, options)
		if err != nil {
			return "", fmt.Errorf("%s: %w", undoPath, err)
		}
		if down.noTransaction && !up.noTransaction {
			// goose has one mode for both sections, and the Up must stay atomic.
			body = "-- +goose Up\nBEGIN;\n" + up.text + "COMMIT;\n"
		}
		if up.noTransaction && !down.noTransaction {
			down.text = "BEGIN;\n" + down.text + "COMMIT;\n"
		}
		up.noTransaction = up.noTransaction || down.noTransaction
		body += "\n-- +goose Down\n" + down.text
	}
	if up.noTransaction {
		body = "-- +goose NO TRANSACTION\n" + body
	}
	return "-- +tenantmig flyway " + origin + "\n" + body, nil
}

// checksum is Flyway's: a CRC-32 of the lines without their ends.
func checksum(text string) int32 {
	return int32(crc32.ChecksumIEEE([]byte(strings.NewReplacer("\r", "", "\n", "").Replace(text))))
}
