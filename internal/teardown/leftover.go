package teardown

import (
	"context"
	"fmt"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// dropOtherSides removes what a tenant's moves have left: the sources that
// were kept, and the sources and targets that could not be dropped at the time.
func (d *Deleter) dropOtherSides(ctx context.Context, row *registry.Row) error {
	// In this order, one that Run decides to keep meanwhile is not missed.
	for _, status := range []registry.Status{registry.Deleting, registry.Kept} {
		others, err := d.Registry.WithStatus(ctx, status)
		if err != nil {
			return err
		}
		for _, other := range others {
			if other.TenantSerial() != row.Serial {
				continue
			}
			if err := d.drop(ctx, other, withTenant); err != nil {
				return fmt.Errorf("a move's copy of it is left in %s: %w", describe(other.Place, other.Schema), err)
			}
			d.Guard.Suspect(row.ID) // status may list the copy
		}
	}
	return nil
}

func describe(place cluster.Place, schema string) string {
	if place.Database != "" {
		return fmt.Sprintf("database %q on server %q", place.Database, place.Server)
	}
	return fmt.Sprintf("schema %q on server %q", schema, place.Server)
}

// markedSQL yields the database, the schema and the comment of whatever has $1 in its comment.
const markedSQL = `
	SELECT '', nspname, description
	FROM pg_description JOIN pg_namespace n ON n.oid = objoid
	WHERE classoid = 'pg_namespace'::regclass AND strpos(description, $1) > 0
	UNION ALL
	SELECT datname, datname, description
	FROM pg_shdescription JOIN pg_database d ON d.oid = objoid
	WHERE classoid = 'pg_database'::regclass AND strpos(description, $1) > 0`

// checkNoCopyIsLeft names the copies of a deleted tenant that no row stood for, on the servers that answer.
// They are not dropped: only a person can tell why they are there.
func (d *Deleter) checkNoCopyIsLeft(ctx context.Context, row *registry.Row) error {
	created, err := row.CreatedAt.UTC().MarshalJSON()
	if err != nil {
		return err
	}
	var left []string
	for _, server := range d.Cluster.Up(ctx) {
		replies, err := d.Engine.Read(ctx, cluster.Place{Server: server}, sqltext.Stmt(markedSQL, string(created)))
		if err != nil {
			continue // it held no listed copy, so its trouble is not this tenant's
		}
		for _, found := range replies[0] {
			c := owner.NewCopy(cluster.Place{Server: server, Database: found[0]}, found[1], found[2])
			if d.Owners.Identity().Owns(c) && c.Mark.Tenant == row.ID {
				left = append(left, describe(c.Place, c.Schema))
			}
		}
	}
	if len(left) == 0 {
		return nil
	}
	return fmt.Errorf("it is deleted, but a copy that the registry did not list is left in %s; drop that by hand",
		strings.Join(left, " and "))
}
