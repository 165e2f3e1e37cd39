package provision

import (
	"context"
	"errors"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// place enters a row on the named server, or else on the emptiest one that has
// room. It enters a spare only while there are too few.
func (p *Provisioner) place(ctx context.Context, row *registry.Row, server string) error {
	where := registry.Placement{Servers: []string{server}}
	if server == "" {
		where.Servers = p.Cluster.Up(ctx)
		if len(p.Cluster.Names()) > 1 && row.Isolation == registry.OwnSchema {
			where.MaxSchemas = p.MaxSchemas
		}
	} else if err := p.Cluster.Check(ctx, server); err != nil {
		return err
	}
	if row.Status == registry.Spare {
		where.MaxSpares = p.Spares
	}
	err := p.Registry.Place(ctx, row, where)
	if errors.Is(err, registry.ErrFull) {
		return errs.Refusef("every shared database that answers holds %d schemas; "+
			"add a server, raise Config.MaxSchemas, or name a server", where.MaxSchemas)
	}
	return err
}
