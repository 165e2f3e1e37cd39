package source

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// CheckKey returns why the statement cannot go by a table's primary key, or nil.
func (r Range) CheckKey(key []string) error {
	if len(key) == 0 {
		return fmt.Errorf("this cannot be run in batches: %s has no primary key; "+
			"give it one in an earlier file, or remove the batch directive", r.Table)
	}
	for _, column := range key {
		if slices.Contains(r.Assigned, column) {
			return fmt.Errorf("this cannot be run in batches: it changes %s, which is part of the primary key, "+
				"so a later batch could meet a row again; remove the batch directive", sqltext.Ident(column))
		}
	}
	return nil
}

// checkKeys refuses the batches whose table's key the earlier files show to be unfit.
// Where they leave any doubt, the catalog decides when the file runs.
func checkKeys(files []*File) error {
	var faults []error
	for i, f := range files {
		for _, r := range f.Up.Ranges {
			key, known := keyAfter(files[:i], r)
			if !known {
				continue
			}
			if err := r.CheckKey(key); err != nil {
				faults = append(faults, faultf(f.Name, r.Command.Line, "%v", err))
			} else if f.Background {
				faults = append(faults, checkOvertakers(f, r, key, files[i+1:]))
			}
		}
	}
	return errors.Join(faults...)
}

// checkOvertakers refuses a later file that could change the key's values while f is half-way through them.
func checkOvertakers(f *File, r Range, key []string, later []*File) error {
	for _, other := range later {
		if other.Contract && !other.Background {
			break
		}
		changes, _ := other.Changes()
		for _, c := range changes {
			if !other.Background && c.Table == r.Table && c.CheckKey(key) != nil {
				return faultf(other.Name, c.Command.Line, "this changes the primary key by which %s keeps its place, "+
					"and may go ahead of it; give it the contract directive, so that it waits", f.Name)
			}
		}
	}
	return nil
}

// keyAfter returns the primary key that files leave a range's table with.
func keyAfter(files []*File, r Range) (key []string, known bool) {
	for _, f := range files {
		known = known && !f.Up.IsGo()
		for _, step := range f.Up.Steps {
			for _, c := range step.Commands {
				switch head, _ := sqltext.NewScanner(c.SQL).Next(); {
				case head.IsAny("DO", "CALL", "SELECT"):
					known = false
				case !head.IsAny("CREATE", "ALTER", "DROP") || !sqltext.Mentions(c.SQL, r.name):
				default:
					key, known = keyAfterCommand(sqltext.Tokenize(c.SQL), r.Table, key, known)
				}
			}
		}
	}
	return key, known
}

func keyAfterCommand(t sqltext.Tokens, table string, key []string, known bool) ([]string, bool) {
	has := func(words ...string) bool {
		return slices.ContainsFunc(t, func(token sqltext.Token) bool { return token.IsAny(words...) })
	}
	if !t.At(0).Is("CREATE") {
		return key, known && !has("PRIMARY", "RENAME", "DROP", "ATTACH", "SCHEMA")
	}
	parts, i := qualifiedName(t, 2)
	if !t.At(1).Is("TABLE") || sqltext.Ident(parts...) != table {
		return key, known
	}
	if !t.At(i).Is("(") || has("LIKE") {
		return nil, false
	}
	items := t[i+1:]
	first := items.At(0)
	for j, token := range outermost(items) {
		switch {
		case token.Is(","):
			first = items.At(j + 1)
		case token.Is("PRIMARY") && first.IsAny("PRIMARY", "CONSTRAINT"):
			return nameList(items[min(j+2, len(items)):]), true
		case token.Is("PRIMARY") && first.IsName():
			return []string{sqltext.Truncate(first.Name())}, true
		}
	}
	return nil, true
}
