package teardown

import (
	"context"
	"regexp"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/schema"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

var libraryName = regexp.MustCompile(schema.NamePattern)

// isRandom reports a schema's name that the library made up for a row or for a spare.
// No other name has such a one in it by chance.
func isRandom(name, id string) bool {
	if !libraryName.MatchString(name) {
		return false
	}
	if strings.HasPrefix(id, " ") {
		return true
	}
	label := func(name string) string { return name[:strings.LastIndexByte(name, '_')+1] }
	// An adopted name may end in a word of the same length, which its ID then has too.
	if strings.Contains(strings.ToLower(id), strings.TrimPrefix(name, label(name))) {
		return false
	}
	return label(name) == label(schema.NewName(id)) || label(name) == label(schema.NewName(""))
}

// sidesOf returns the side schemas that go with a row. It refuses if they may be somebody else's.
func (d *Deleter) sidesOf(ctx context.Context, session *engine.Session, row *registry.Row) ([]string, error) {
	sides, err := d.Layout.Sides(ctx, session, row.Schema)
	if err != nil || len(sides) == 0 {
		return nil, err
	}
	if !isRandom(row.Schema, row.ID) {
		return nil, refuseSides(sides)
	}
	// A spare and a move's target were never adopted, so their names cannot end in a word.
	if !row.IsTenant() && strings.HasSuffix(row.ID, row.Schema) {
		return sides, nil
	}
	return sides, checkEvidence(ctx, session, sides, row.Schema, schema.FencedName(row))
}

// checkEvidence refuses the sides that have only the end of a schema's name, unless one of its files made them.
func checkEvidence(ctx context.Context, session *engine.Session, sides []string, name, fenced string) error {
	var doubtful []string
	for _, side := range sides {
		if inspect.NamedAfter(side, name) {
			continue
		}
		made, err := inspect.MadeByFile(ctx, session.Pgx(), side, name, fenced)
		if err != nil {
			return err
		}
		if !made {
			doubtful = append(doubtful, side)
		}
	}
	if len(doubtful) > 0 {
		return refuseSides(doubtful)
	}
	return nil
}

func refuseSides(sides []string) error {
	return errs.Refusef("the schema %s is named after its own, and may hold its data; "+
		"drop that first or, if it is not the tenant's, rename it", strings.Join(sides, ", "))
}

// dropEarlierSides removes the side schemas that an older build's moves of a tenant left behind.
func (d *Deleter) dropEarlierSides(ctx context.Context, row *registry.Row) error {
	if row.Host != nil || !row.IsTenant() {
		return nil
	}
	found, err := d.find(ctx, row)
	if err != nil || found.Mark == nil || len(found.Mark.Replaces) == 0 {
		return err
	}
	if found.Mark.Tenant != row.ID || found.Mark.Created.After(row.CreatedAt) {
		return nil // the data is another tenant's
	}
	servers := d.Cluster.Up(ctx)
	// A copy of the registry must leave its original's data alone, and a side schema has no mark to go by.
	if id := d.Owners.Identity(); id.Original != id.Home || found.Mark.Home != id.Home {
		servers = []string{cluster.HomeServer}
	}
	for _, name := range found.Mark.Replaces {
		if !isRandom(name, row.ID) {
			continue
		}
		for _, server := range servers {
			err := d.Engine.WithSession(ctx, cluster.Place{Server: server}, func(session *engine.Session) error {
				return d.dropOrphanedSides(ctx, session, name)
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// dropOrphanedSides removes the side schemas of a schema that is gone.
func (d *Deleter) dropOrphanedSides(ctx context.Context, session *engine.Session, name string) error {
	sides, err := d.Layout.Sides(ctx, session, name)
	if err != nil || len(sides) == 0 {
		return err
	}
	if stands, err := transfer.Exists(ctx, session, name); err != nil || stands {
		return err
	}
	if err := checkEvidence(ctx, session, sides, name, name); err != nil {
		return err
	}
	if err := schema.CheckDependents(ctx, session, sides...); err != nil {
		return err
	}
	return dropSchemas(ctx, session, sides)
}
