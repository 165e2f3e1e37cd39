package recovery

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// Result is what a search did, or in a dry run would do.
type Result struct {
	// Found holds the tenants that the registry had forgotten or misplaced, as they are now.
	Found []*registry.Row
	// Problems are tenants that are in doubt. Orphans are data that no tenant is served from.
	Problems, Orphans []registry.Notice
	// Rehomed counts the servers and copies that were given to this registry.
	Rehomed int

	// searched names the servers that answered, and due holds the rows to inspect.
	searched []string
	due      []*registry.Row
	// empty is set if the registry has no row, and nothing was found.
	empty bool
	// unfinished is set if something was locked, or changed under the search.
	unfinished bool
}

// maxRounds bounds a search. One change can uncover another: an old copy is known as such once its tenant has a row.
const maxRounds = 3

// locate makes the rows name the live copies, and stores what it cannot settle for status.
func (g *Guard) locate(ctx context.Context, how search) (*Result, error) {
	result := &Result{}
	for round := 1; ; round++ {
		s, findings, err := g.findTwice(ctx, how)
		if err != nil {
			return result, err
		}
		*result = Result{Found: result.Found, searched: slices.Sorted(maps.Keys(s.addresses))}
		result.empty = len(s.rows)+len(findings) == 0
		changed := false
		for _, f := range findings {
			changed = g.settle(ctx, f, how, result) || changed
		}
		if !changed || how.dryRun || round == maxRounds {
			break
		}
	}
	if err := g.locateMembers(ctx, how, result); err != nil || how.dryRun {
		return result, err
	}
	return result, g.Registry.SetProblems(ctx, result.searched, slices.Concat(result.Problems, result.Orphans))
}

// findTwice returns what two surveys agree on. One alone sees the registry and
// the servers at different moments, and so takes work under way for a difference.
func (g *Guard) findTwice(ctx context.Context, how search) (*survey, []finding, error) {
	s, err := g.survey(ctx, how)
	if err != nil {
		return nil, nil, err
	}
	first := compare(s, how)
	if !slices.ContainsFunc(first, func(f finding) bool { return f.action != inspect }) {
		return s, first, nil
	}
	again, err := g.survey(ctx, how)
	if err != nil {
		return nil, nil, err
	}
	return again, again.confirm(s, first, compare(again, how)), nil
}

// confirm returns those of s's findings that an earlier survey had too. None can be
// on a server that the earlier one missed, so that does not count as searched.
func (s *survey) confirm(earlier *survey, before, now []finding) []finding {
	maps.DeleteFunc(s.addresses, func(server string, _ cluster.Address) bool { return !earlier.searched(server) })
	seen := map[string]bool{}
	for _, f := range before {
		seen[f.key()] = true
	}
	return slices.DeleteFunc(now, func(f finding) bool { return !seen[f.key()] })
}

// settle acts on a finding, and reports whether that changed the registry.
func (g *Guard) settle(ctx context.Context, f finding, how search, result *Result) bool {
	switch f.action {
	case problem:
		result.Problems = append(result.Problems, f.notice)
		return false
	case orphan:
		result.Orphans = append(result.Orphans, f.notice)
		return false
	case inspect:
		result.due = append(result.due, f.row)
		return false
	}
	var err error
	if !how.dryRun {
		err = g.act(ctx, f)
	}
	if errs.IsAny(err, errs.ErrBusy, errs.ErrStale) {
		result.unfinished = true
		return false
	}
	if err != nil {
		result.unfinished = result.unfinished || engine.Transient(err)
		f.notice.Reason = fmt.Sprintf("%s was found, but could not be put right: %v", f.copy.Label(), err)
		result.Problems = append(result.Problems, f.notice)
		return false
	}
	if f.action == restore || f.action == relocate {
		result.Found = append(result.Found, rowFor(f.copy))
	}
	return true
}

func (g *Guard) act(ctx context.Context, f finding) error {
	switch f.action {
	case unlist:
		return g.Registry.Unlist(ctx, f.row)
	case retire:
		return g.withCopy(ctx, f.copy, func(session *engine.Session) error {
			return owner.SetState(ctx, session, f.copy, owner.Moved)
		})
	case keep:
		return g.withCopy(ctx, f.copy, func(session *engine.Session) error {
			if f.copy.Mark.State == owner.Live {
				if err := owner.SetState(ctx, session, f.copy, owner.Superseded); err != nil {
					return err
				}
			}
			_, err := g.Registry.Insert(ctx, keptRow(f.row, f.copy))
			return err
		})
	}
	return g.putInService(ctx, f, *f.copy.Mark)
}

// withCopy runs f under a copy's lock, if the copy is still as it was found.
func (g *Guard) withCopy(ctx context.Context, c owner.Copy, f func(*engine.Session) error) error {
	return g.Engine.WithSession(ctx, c.Place, func(session *engine.Session) error {
		name := c.Schema // one that was renamed by hand may have left its name to another
		if isFenced(c) {
			name = c.Name()
		}
		if err := g.Core.TryLockSchema(ctx, session, name); err != nil {
			return err
		}
		replies, err := session.Send(ctx, owner.Read(c.Schema))
		if err != nil {
			return err
		}
		if now := owner.Parse(c.Place, c.Schema, replies[0]); !now.Exists() || now.Comment != c.Comment {
			return errs.ErrStale
		}
		return f(session)
	})
}

// putInService makes a finding's copy the one that its tenant is served from, with the given mark.
func (g *Guard) putInService(ctx context.Context, f finding, mark owner.Mark) error {
	return g.withCopy(ctx, f.copy, func(session *engine.Session) error {
		found, err := g.revive(ctx, session, f.copy, mark)
		if err != nil {
			return err
		}
		if f.row == nil {
			err = g.Registry.Restore(ctx, found, f.listedAs)
		} else {
			err = g.leave(ctx, f, registry.Relocation{To: found, Replaces: f.listedAs})
		}
		if err == nil {
			g.OnMended(found.ID, found.Set.Version(), "found in "+found.Server+"/"+found.Schema)
		}
		return err
	})
}

// revive gives a locked copy its name and a live mark, and returns the row that stands for it.
func (g *Guard) revive(
	ctx context.Context, session *engine.Session, c owner.Copy, mark owner.Mark,
) (*registry.Row, error) {
	c.Mark = &mark
	row := rowFor(c)
	tracks, err := schema.TracksIn(ctx, session, c.Schema)
	if err != nil {
		return nil, err
	}
	history, err := session.LoadHistory(ctx, c.Schema, tracks)
	if err != nil {
		return nil, err
	}
	row.Set = history.Set
	if row.Set.Empty() {
		row.State = registry.Pending
	}
	if err := g.Registry.RecordSet(ctx, g.Plan, row.Set); err != nil {
		return nil, err
	}
	if c.Schema != row.Schema {
		if err := transfer.Rename(ctx, session, c.Schema, row.Schema); err != nil {
			return nil, err
		}
		c.Schema = row.Schema
	}
	live, err := g.Owners.MarkFor(ctx, row, c)
	if err != nil {
		return nil, err
	}
	return row, owner.Write(ctx, session, c, live)
}

// leave relocates a tenant, and fences and keeps the copy that its row stood for.
func (g *Guard) leave(ctx context.Context, f finding, to registry.Relocation) error {
	old := f.at
	anothers := old.Mark != nil && old.Mark.Tenant != f.row.ID && old.Mark.State != owner.Spare
	if !old.Exists() || anothers {
		return g.Registry.Relocate(ctx, f.row, to)
	}
	// A search that did not enter a dedicated database has not seen the schema's own comment.
	old, err := g.Owners.Find(ctx, f.row)
	if err != nil {
		return err
	}
	if !old.Exists() {
		return g.Registry.Relocate(ctx, f.row, to)
	}
	return g.withCopy(ctx, old, func(session *engine.Session) error {
		if old.Mark.Is(owner.Live) || old.Mark == nil {
			retired, err := g.Owners.MarkFor(ctx, f.row, old)
			if err != nil {
				return err
			}
			retired.State = owner.Superseded
			if isFenced(old) && to.To.CreatedAt.Equal(f.row.CreatedAt) {
				retired.State = owner.Moved
			}
			if err := owner.Write(ctx, session, old, retired); err != nil {
				return err
			}
		}
		const noPatience = 0
		fenced := schema.FencedName(f.row)
		err := transfer.Fence(ctx, session, f.row.Schema, fenced, noPatience)
		if err == nil {
			old.Schema = fenced
		} else if !transfer.IsBackup(err) {
			return err // a backup keeps only the fence away: the mark and the registry still turn instances back
		}
		to.Leaves = keptRow(f.row, old)
		to.Leaves.Isolation, to.Leaves.Role = f.row.Isolation, f.row.Role
		return g.Registry.Relocate(ctx, f.row, to)
	})
}

// rowFor returns the row that a live copy's mark describes, less its set.
func rowFor(c owner.Copy) *registry.Row {
	row := &registry.Row{
		ID: c.Mark.Tenant, CreatedAt: c.Mark.Created, Status: registry.Active, Wave: registry.DefaultWave,
		Place: c.Place, Schema: c.Name(), Isolation: c.Mark.Isolation, Role: c.Mark.Role,
	}
	if row.ID == registry.SharedID {
		row.Status = registry.System
	}
	return row
}

// keptRow returns a row for an old copy of a tenant.
func keptRow(tenant *registry.Row, c owner.Copy) *registry.Row {
	row := &registry.Row{
		ID: tenant.OtherSidePrefix() + "kept " + c.Server + "/" + c.Name(), Status: registry.Kept,
		Place: c.Place, Schema: c.Schema, Isolation: registry.OwnSchema, Wave: registry.DefaultWave,
		Set: source.EmptySet(source.Common),
	}
	if c.Mark != nil {
		row.Isolation, row.Role = c.Mark.Isolation, c.Mark.Role
	}
	return row
}
