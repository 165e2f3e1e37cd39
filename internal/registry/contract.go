package registry

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// Contract is a contract file that was applied somewhere.
type Contract struct {
	Track   string
	Version int64
	Name    string
}

// RecordContracts notes which of a plan's files are contract files, for the builds that lack them. plan may be nil.
func (r *Registry) RecordContracts(ctx context.Context, plan *source.Plan) error {
	if plan == nil || len(plan.Contracts()) == 0 {
		return nil
	}
	var keys []string
	for _, f := range plan.Contracts() {
		keys = append(keys, fmt.Sprintf("%s/%d/%s", f.Track, f.Version, f.Checksum))
	}
	_, err := r.exec(ctx, r.pool, `UPDATE @.tenant_control
		SET contracts = ARRAY(SELECT DISTINCT unnest(contracts || $1::text[])) WHERE NOT contracts @> $1`, keys)
	if sqlstate.Is(err, sqlstate.UndefinedColumn) {
		return nil // a tool may run on a registry of format 1
	}
	return err
}

// AppliedContracts returns the contract files that were applied somewhere, in order.
func (r *Registry) AppliedContracts(ctx context.Context) ([]Contract, error) {
	return list(ctx, r, r.pool, pgx.RowToStructByPos[Contract], `SELECT track, version, name
		FROM @.tenant_migration m
		WHERE (SELECT to_jsonb(c)->'contracts' FROM @.tenant_control c)
				?| ARRAY(SELECT concat_ws('/', track, version, checksum) FROM unnest(checksums) checksum)
		ORDER BY 1, 2`)
}
