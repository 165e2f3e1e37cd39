package engine

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// History is what a schema's own tables say has been applied. It is the truth.
type History struct {
	Set source.Set
	// progress holds, by track, how far an interrupted NO TRANSACTION file got.
	progress map[string]progress
}

// progress is kept as the comment on the history table. There it commits with
// the step that it records, in whichever database the tenant lives, travels
// with a backup of the schema, and is invisible to goose.
type progress struct {
	Version int64 `json:"version"`
	Down    bool  `json:"down,omitempty"`
	// Done counts the finished steps, and Digest identifies their text.
	Done   int    `json:"done"`
	Digest string `json:"digest"`
	// Started is the digest of the next step, if that ran outside a transaction and may have had effect.
	Started string `json:"started,omitempty"`
	// Indexes lists the valid indexes that the table had before a started Index step.
	Indexes []string `json:"indexes,omitempty"`
	// Vouched is set when an operator chose the step to resume at.
	Vouched bool `json:"vouched,omitempty"`
}

const progressPrefix = "tenantmig progress "

func (p progress) hasEffect() bool { return p.Done != 0 || p.Started != "" }

// HalfApplied reports whether a NO TRANSACTION file was left part-way.
func (h History) HalfApplied() bool { return len(h.progress) > 0 }

// HasEffect reports whether any of such a file may have taken effect.
func (h History) HasEffect() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(h.progress)), progress.hasEffect)
}

func historyTable(schema, track string) string {
	return sqltext.Ident(schema, source.HistoryTable(track))
}

func (p progress) statement(schema, track string) sqltext.Statement {
	text, _ := json.Marshal(p)
	comment := sqltext.Literal(progressPrefix + string(text))
	return sqltext.Stmt("COMMENT ON TABLE " + historyTable(schema, track) + " IS " + comment)
}

// ReadHistory returns the statements whose replies ParseHistory takes. They fail
// if the schema or a table is missing. withProgress costs as much again, and may
// be left off where no file can be half applied.
func ReadHistory(schema string, tracks []string, withProgress bool) []sqltext.Statement {
	var statements []sqltext.Statement
	for _, track := range tracks {
		table := historyTable(schema, track)
		statements = append(statements, sqltext.Stmt("SELECT id, version_id, is_applied FROM "+table))
	}
	if !withProgress {
		return statements
	}
	for _, track := range tracks {
		const sql = "SELECT pg_catalog.obj_description($1::regclass, 'pg_class')"
		statements = append(statements, sqltext.Stmt(sql, historyTable(schema, track)))
	}
	return statements
}

// ParseHistory reads the replies to ReadHistory.
func ParseHistory(tracks []string, replies []Reply) (History, error) {
	h := History{progress: map[string]progress{}}
	versions := map[string][]int64{}
	for i, track := range tracks {
		applied, err := AppliedVersions(replies[i])
		if err != nil {
			return h, err
		}
		versions[track] = applied
		if len(replies) == len(tracks) {
			continue
		}
		if text, ok := strings.CutPrefix(replies[len(tracks)+i].Value(), progressPrefix); ok {
			var p progress
			if err := json.Unmarshal([]byte(text), &p); err != nil {
				return h, fmt.Errorf("the comment on %s is damaged: %w", source.HistoryTable(track), err)
			}
			h.progress[track] = p
		}
	}
	h.Set = source.NewSet(versions)
	// Someone may have finished the file with plain goose since.
	for track, p := range h.progress {
		if h.Set.Has(track, p.Version) != p.Down {
			delete(h.progress, track)
		}
	}
	return h, nil
}

// AppliedVersions reads rows of id, version_id and is_applied. The last row of
// a version counts, since old releases of goose recorded a rollback as a new row.
func AppliedVersions(rows Reply) ([]int64, error) {
	type entry struct {
		version, id int64
		applied     bool
	}
	entries := make([]entry, len(rows))
	for i, row := range rows {
		id, idErr := strconv.ParseInt(row[0], 10, 64)
		version, err := strconv.ParseInt(row[1], 10, 64)
		if idErr != nil || err != nil {
			return nil, fmt.Errorf("the history table holds a row that goose did not write: %q", row)
		}
		entries[i] = entry{version: version, id: id, applied: row[2] == "t"}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.version, b.version), cmp.Compare(a.id, b.id))
	})
	versions := make([]int64, 0, len(entries))
	for i, e := range entries {
		lastOfVersion := i == len(entries)-1 || entries[i+1].version != e.version
		if lastOfVersion && e.applied && e.version > 0 {
			versions = append(versions, e.version)
		}
	}
	return versions, nil
}

// LoadHistory reads a schema's history.
func (s *Session) LoadHistory(ctx context.Context, schema string, tracks []string) (History, error) {
	const withProgress = true
	replies, err := s.Send(ctx, ReadHistory(schema, tracks, withProgress)...)
	if err != nil {
		return History{}, err
	}
	return ParseHistory(tracks, replies)
}

// CreateHistory returns statements that make goose's table for a track, with
// the given versions in it, unless there is one already.
func CreateHistory(schema, track string, versions ...int64) []sqltext.Statement {
	table := historyTable(schema, track)
	rows := historyRows(append([]int64{0}, versions...))
	return plain("CREATE TABLE IF NOT EXISTS "+table+` (
			id integer PRIMARY KEY GENERATED BY DEFAULT AS IDENTITY,
			version_id bigint NOT NULL,
			is_applied boolean NOT NULL,
			tstamp timestamp NOT NULL DEFAULT now())`,
		"INSERT INTO "+table+" (version_id, is_applied) SELECT * FROM ("+rows+") v "+
			"WHERE NOT EXISTS (SELECT FROM "+table+")")
}

func historyRows(versions []int64) string {
	rows := make([]string, len(versions))
	for i, v := range versions {
		rows[i] = "(" + strconv.FormatInt(v, 10) + ", true)"
	}
	return "VALUES " + strings.Join(rows, ", ")
}

// recordSQL returns the statements that enter a job's file in the history, or
// remove it, and then the job's guard.
func (j *Job) recordSQL() []string {
	table := historyTable(j.Schema, j.File.Track)
	var statements []string
	if _, marked := j.History.progress[j.File.Track]; marked || j.Script().NoTransaction {
		statements = append(statements, "COMMENT ON TABLE "+table+" IS NULL")
	}
	if j.Down {
		statements = append(statements, fmt.Sprintf("DELETE FROM %s WHERE version_id = %d", table, j.File.Version))
	} else {
		var versions []int64
		for _, f := range j.File.Records() {
			versions = append(versions, f.Version)
		}
		statements = append(statements, "INSERT INTO "+table+" (version_id, is_applied) "+historyRows(versions))
	}
	for _, guard := range j.Guard {
		statements = append(statements, guard.SQL)
	}
	return statements
}

// After returns the history once a file has finished and left the given set.
func (h History) After(f *source.File, set source.Set) History {
	next := History{Set: set, progress: maps.Clone(h.progress)}
	delete(next.progress, f.Track)
	return next
}

// Interrupted returns the file that was left part-way, and its direction. If
// the plan no longer has it, that is the next pending file of its track.
func (h History) Interrupted(plan *source.Plan) (file *source.File, down, ok bool) {
	for track, p := range h.progress {
		if f := plan.File(track, p.Version); f != nil {
			return f, p.Down, true
		}
		for _, f := range plan.Pending(h.Set) {
			if f.Track == track {
				return f, false, true
			}
		}
	}
	return nil, false, false
}
