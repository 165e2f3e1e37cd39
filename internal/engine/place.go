package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// batches is the progress of a file that runs in batches. It goes by each statement's
// source.Range.ID and not by its position, so an edit cannot give one the place of another.
type batches struct {
	// Known holds the statements that the file had when this was written.
	Known []string `json:"known"`
	// Places holds those that have started.
	Places map[string]place `json:"places"`
}

// place is how far a statement has come. Its values are text that reads the same under any setting.
type place struct {
	Table string `json:"table"`
	Done  bool   `json:"done,omitempty"`
	// Key holds the types of the key's columns.
	Key []string `json:"key,omitempty"`
	// After ends the ranges that are done. Last was the highest key when the statement began.
	After []string `json:"after,omitempty"`
	Last  []string `json:"last,omitempty"`
	Rows  int64    `json:"rows,omitempty"`
}

func (at place) String() string {
	if at.Done {
		return "all rows of " + at.Table
	}
	return fmt.Sprintf("about %d rows of %s, up to the key %q", at.Rows, at.Table, at.After)
}

// typeSize is what two key types may differ in and still sort alike.
var typeSize = regexp.MustCompile(`\(.*\)`)

var widerType = map[string]string{
	"smallint": "numeric", "integer": "numeric", "bigint": "numeric", "character varying": "text",
}

// fits reports whether the place means the same for a key of these types, as it does once a column is widened.
func (at place) fits(types []string) bool {
	family := func(name string) string {
		name = typeSize.ReplaceAllString(name, "")
		return cmp.Or(widerType[name], name)
	}
	return slices.EqualFunc(at.Key, types, func(a, b string) bool { return family(a) == family(b) })
}

func idsOf(ranges []source.Range) (ids []string) {
	for _, r := range ranges {
		ids = append(ids, r.ID)
	}
	return ids
}

// places is empty unless the file has run in batches.
func (p progress) places() map[string]place {
	if p.Batches == nil {
		return nil
	}
	return p.Batches.Places
}

// with returns the progress of a file's ranges once one of them has a new place.
func (p progress) with(ranges []source.Range, id string, at place) progress {
	places := map[string]place{}
	maps.Copy(places, p.places())
	places[id] = at
	p.Batches = &batches{Known: idsOf(ranges), Places: places}
	return p
}

// ranOn says which rows have been through a file's batches.
func (p progress) ranOn() string {
	var parts []string
	for _, id := range p.Batches.Known {
		if at, started := p.places()[id]; started {
			parts = append(parts, at.String())
		}
	}
	return fmt.Sprintf("version %d has run in batches on %s", p.Version, strings.Join(parts, ", and on "))
}

const forgetRemedy = "undo that by hand and run `tenantmig retry TENANT --at 0`, which forgets it"

// strandedError is for batches that the file at hand cannot go on from.
func (p progress) strandedError() error {
	return fmt.Errorf("%s; finish it with its own file, under that version and with the batch directive, or %s",
		p.ranOn(), forgetRemedy)
}

// orphans returns the statements that have started, and that ranges no longer has.
func (p progress) orphans(ranges []source.Range) (ids []string) {
	kept := idsOf(ranges)
	for id := range p.places() {
		if !slices.Contains(kept, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// checkRanges returns why a file cannot go on in batches from p, or nil.
func (r *run) checkRanges(p progress) error {
	if p.Batches == nil {
		return &inDoubtError{why: changedFile}
	}
	if len(p.orphans(r.Script().Ranges)) == 0 {
		return nil
	}
	return fmt.Errorf("%s, and a statement that ran has changed since; to leave those rows as they are, "+
		"name the statement to go on with: `tenantmig retry TENANT --at N`; or %s", p.ranOn(), forgetRemedy)
}

// resumeRangesAt counts the statements before a number as done. One that replaces a
// statement which was under way takes over its place. No other loses or gains one.
func (s *Session) resumeRangesAt(ctx context.Context, job Job, number int) error {
	ranges, old := job.Script().Ranges, job.History.progress[job.slot()]
	if number < 1 || number > len(ranges)+1 {
		return fmt.Errorf("%s has no statement %d", job.File.Name, number)
	}
	places := map[string]place{}
	maps.Copy(places, old.places())
	for _, r := range ranges[:number-1] {
		places[r.ID] = place{Table: r.Table, Done: true}
	}
	added := slices.DeleteFunc(idsOf(ranges[number-1:]), func(id string) bool {
		return old.Batches == nil || slices.Contains(old.Batches.Known, id)
	})
	for _, id := range old.orphans(ranges) {
		at := places[id]
		delete(places, id)
		if at.Done || len(added) == 0 {
			continue
		}
		if len(added) > 1 || added[0] != ranges[number-1].ID {
			return errors.New("it is not plain which statement replaces the one that was under way; " +
				"correct only that one and name it, and add others afterwards")
		}
		places[added[0]] = at
	}
	p := progress{Version: job.File.Version, Batches: &batches{Known: idsOf(ranges), Places: places}}
	_, err := s.Send(ctx, job.keep(p))
	return err
}

// Batches says which rows a file above a version has left changed, and how to take that back. It is "" if none has.
func (h History) Batches(track string, above int64) string {
	for _, s := range slotsOf(track) {
		if p := h.progress[s]; len(p.places()) > 0 && p.Version > above {
			return p.ranOn() + "; " + forgetRemedy
		}
	}
	return ""
}

// ForgetBatches drops the places of a half-applied file, on an operator's word.
func (s *Session) ForgetBatches(ctx context.Context, schema string, h History) error {
	for _, track := range h.Set.Tracks() {
		for _, where := range slotsOf(track) {
			if h.progress[where].Batches != nil {
				_, err := s.Send(ctx, sqltext.Stmt(where.comment(schema)+"NULL"))
				return err
			}
		}
	}
	return errors.New("no file is half applied in batches; statements are numbered from 1")
}
