package adopt

import (
	"context"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// identify learns whose marks are ours. A dry run needs no registry, and changes none.
func (r *run) identify(ctx context.Context) error {
	if !r.DryRun {
		return r.Guard.Ready(ctx)
	}
	_, err := r.Owners.Identify(ctx)
	return err
}

func (r *run) otherRegistries(ctx context.Context) (map[string]string, error) {
	if r.place != cluster.Home {
		return nil, nil
	}
	return r.Registry.OtherRegistries(ctx)
}

// checkUnowned refuses a schema that is already some registry's. other is one in this database that lists it, or "".
// A marked schema under a new name is a copy that someone made in order to adopt it.
func (r *run) checkUnowned(name, other string) error {
	found := owner.NewCopy(r.place, name, r.comments[name])
	id := r.Owners.Identity()
	switch {
	case other != "":
		return fmt.Errorf("it belongs to the registry in schema %q of database %q", other, id.Home.Database)
	case found.Mark == nil || found.Name() != name:
		return nil
	case !id.Owns(found):
		return fmt.Errorf("it belongs to %s; if it is a copy of that fleet's schema, rename it first", found.Mark.Owner)
	case r.Schemas != name:
		return fmt.Errorf("%s, which is deleted or not in the registry; `tenantmig repair` finds one that "+
			"was forgotten; to adopt it all the same, give its exact name as the pattern", found.Describe())
	}
	return nil
}

// mark writes on the schemas of new rows whose they are, in one transaction.
func (r *run) mark(ctx context.Context, ids []string) error {
	rows, err := r.Registry.GetAll(ctx, ids)
	if err != nil {
		return err
	}
	return r.Engine.WithSession(ctx, r.place, func(session *engine.Session) error {
		// Only its owner can mark a schema.
		const sql = "SELECT nspname FROM pg_namespace WHERE NOT pg_has_role(nspowner, 'USAGE')"
		replies, err := session.Send(ctx, sqltext.Stmt(sql))
		if err != nil {
			return err
		}
		notOurs := slices.Concat(replies[0]...)
		var stamps []sqltext.Statement
		for _, row := range rows {
			if slices.Contains(notOurs, row.Schema) {
				continue
			}
			mark, err := r.Owners.MarkFor(ctx, row, owner.Copy{})
			if err != nil {
				return err
			}
			stamps = append(stamps, owner.NewCopy(r.place, row.Schema, r.comments[row.Schema]).Stamp(mark))
		}
		_, err = session.Send(ctx, stamps...)
		if !sqlstate.Is(err, sqlstate.MarkChanged) {
			return err
		}
		// An instance has marked one of them already, or another registry has.
		for _, stamp := range stamps {
			if _, err := session.Send(ctx, stamp); err != nil && !sqlstate.Is(err, sqlstate.MarkChanged) {
				return err
			}
		}
		return nil
	})
}
