package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// numberedPrefix starts the comment on the version column of a schema's first history
// table. The ID of the last renumbering that the schema has taken follows.
const numberedPrefix = "tenantmig numbering "

// Renumber has a claimed schema, whose history holds set, take the renumberings
// that it has not. It reports whether it wrote anything. plan may be nil.
func Renumber(
	ctx context.Context, session *engine.Session, row *registry.Row, set source.Set, plan *source.Plan,
	all []registry.Renumbering,
) (bool, error) {
	if len(all) == 0 {
		return false, nil
	}
	first := sqltext.Ident(row.Schema, source.HistoryTable(set.Tracks()[0]))
	replies, err := session.Send(ctx, sqltext.Stmt(`SELECT pg_catalog.col_description(attrelid, attnum)
		FROM pg_catalog.pg_attribute WHERE attrelid = $1::regclass AND attname = 'version_id'`, first))
	if err != nil {
		return false, err
	}
	due := all
	if id, ok := strings.CutPrefix(replies[0].Value(), numberedPrefix); ok {
		last := slices.IndexFunc(all, func(n registry.Renumbering) bool { return n.ID == id })
		if last < 0 || last == len(all)-1 {
			return false, nil // it has them all, and perhaps one that the registry has lost
		}
		due = all[last+1:]
	} else {
		// One that came later has the new versions, unless it was adopted with the old.
		for len(due) > 0 && due[0].At.Before(row.CreatedAt) && !holdsRetired(set, plan, due[0]) {
			due = due[1:]
		}
	}
	var statements []sqltext.Statement
	for _, n := range due {
		for _, track := range set.Tracks() {
			statements = append(statements, renumberHistory(row.Schema, track, n)...)
		}
	}
	comment := sqltext.Literal(numberedPrefix + all[len(all)-1].ID)
	statements = append(statements, sqltext.Stmt("COMMENT ON COLUMN "+first+".version_id IS "+comment))
	_, err = session.Send(ctx, statements...)
	return err == nil, err
}

// holdsRetired reports whether a set has a version that a renumbering left to no file.
func holdsRetired(set source.Set, plan *source.Plan, n registry.Renumbering) bool {
	return plan != nil && slices.ContainsFunc(n.Changes, func(c registry.VersionChange) bool {
		return set.Has(c.Track, c.From) && plan.File(c.Track, c.From) == nil
	})
}

func renumberHistory(schema, track string, n registry.Renumbering) []sqltext.Statement {
	var pairs []string
	for _, c := range n.Changes {
		if c.Track == track {
			pairs = append(pairs, fmt.Sprintf("(%d, %d)", c.From, c.To))
		}
	}
	if len(pairs) == 0 {
		return nil
	}
	return []sqltext.Statement{sqltext.Stmt("UPDATE " + sqltext.Ident(schema, source.HistoryTable(track)) +
		" SET version_id = next FROM (VALUES " + strings.Join(pairs, ", ") + ") c (was, next) WHERE version_id = was")}
}
