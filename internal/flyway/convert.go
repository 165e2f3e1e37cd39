package flyway

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strconv"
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
	// Stub holds the script's place, if it has one, and is refused until it is filled in.
	Stub *File `json:"-"`
}

var nonWord = regexp.MustCompile(`[^a-z0-9]+`)

// Convert turns the scripts under fsys into goose files, numbered from 1 in
// Flyway's order, the repeatable ones last. A script that cannot be converted
// keeps its number for a stub, so that no later file runs without it.
func Convert(fsys fs.FS, options Options) (files []File, problems []Problem, err error) {
	found, err := findScripts(fsys)
	if err != nil {
		return nil, nil, err
	}
	if len(found.scripts) == 0 {
		return nil, nil, errors.New("there is no script named V1__words.sql or R__words.sql")
	}
	problems = found.problems
	for i, s := range found.scripts {
		name := fmt.Sprintf("%05d_%s.sql", i+1, fileWords(s.description))
		text, err := convert(fsys, s, found.undo[s.version], options)
		delete(found.undo, s.version)
		if err == nil {
			err = source.Validate(name, text)
		}
		if err != nil {
			reason := fmt.Sprintf("%v; mend it and import into a new folder, or write %s by hand", err, name)
			if s.version != "" {
				reason += " with the line `" + origin{version: s.version}.line() + "`"
			} else {
				reason += "; `tenantmig adopt --dry-run` names the line that it needs"
			}
			problems = append(problems, Problem{s.path, reason, &File{Name: name, From: s.path, Text: stub(s)}})
			continue
		}
		files = append(files, File{Name: name, From: s.path, Text: text})
	}
	for _, version := range slices.Sorted(maps.Keys(found.undo)) {
		problems = append(problems, problem(found.undo[version].path, "no versioned script has its version"))
	}
	return files, problems, nil
}

func problem(script, reason string) Problem { return Problem{Script: script, Reason: reason} }

// stub is the text of a file that Open refuses, and on which plain goose fails.
func stub(s script) string {
	text := "-- +goose Up\n-- +tenantmig unconverted " + strconv.Quote(s.path) + "\n" +
		"DO $$ BEGIN RAISE 'this Flyway script was not converted'; END $$;\n"
	if s.version == "" {
		return text
	}
	return origin{version: s.version}.line() + "\n" + text
}

// fileWords is a description as the name of a goose file has it.
func fileWords(description string) string {
	words := strings.Trim(nonWord.ReplaceAllString(strings.ToLower(description), "_"), "_")
	return cmp.Or(words[:min(len(words), 100)], "migration")
}

// convert makes the text of a goose file. undo has no path if there is none.
func convert(fsys fs.FS, s, undo script, options Options) (string, error) {
	if err := s.checkSQL(); err != nil {
		return "", err
	}
	up, err := readSection(fsys, s, options)
	if err != nil {
		return "", err
	}
	body := "-- +goose Up\n" + up.text
	if undo.path != "" {
		down, err := readSection(fsys, undo, options)
		if err != nil {
			return "", fmt.Errorf("%s: %w", undo.path, err)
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
	return originOf(s, up).line() + "\n" + body, nil
}

func originOf(s script, up section) origin {
	o := origin{version: s.version, checksum: checksum(up.original)}
	if s.version != "" {
		return o
	}
	o.name = nameSum(s.description)
	if up.replaced != up.original {
		o.replaced = piecesOf(up.replaced)
	}
	return o
}
