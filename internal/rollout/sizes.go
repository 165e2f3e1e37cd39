package rollout

import (
	"context"
	"errors"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// sizesSQL estimates sizes from the statistics, in one pass and with no lock.
// A dedicated database goes by its rows written, as its catalog is out of reach.
const sizesSQL = `
	SELECT n.nspname,
		log(2, 1 + sum(greatest(c.relpages::bigint * 8192, pg_stat_get_live_tuples(c.oid) * 100)) / 65536)::smallint
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind = 'r' GROUP BY 1
	UNION ALL
	SELECT datname, log(2, 1 + greatest(tup_inserted - tup_deleted, 0) * 100 / 65536)::smallint
	FROM pg_stat_database WHERE datname LIKE 'tenant\_%'`

// measure refreshes the tenants' size classes, if that is due.
func (p *Picker) measure(ctx context.Context, servers []string) error {
	if due, err := p.Registry.TakeMeasuring(ctx); err != nil || !due {
		return err
	}
	var faults []error
	for _, server := range servers {
		err := p.Engine.WithSession(ctx, cluster.Place{Server: server}, func(session *engine.Session) error {
			replies, err := session.Send(ctx, sqltext.Stmt(sizesSQL))
			if err != nil {
				return err
			}
			return p.Registry.SetSizes(ctx, server, replies[0])
		})
		faults = append(faults, err)
	}
	return errors.Join(faults...)
}
