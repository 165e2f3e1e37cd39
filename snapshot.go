package tenantmig

import (
	"cmp"
	"context"
	"errors"

	"github.com/tenantmig/tenantmig/internal/rehearse"
	"github.com/tenantmig/tenantmig/internal/source"
)

// SnapshotOptions narrows [Fleet.Snapshot].
type SnapshotOptions struct {
	// To is the last version to cover. The default is the latest.
	To int64
	// PgDump is the pg_dump to run. The default is the one on PATH.
	PgDump string
	// InPlace is as in [DriftOptions].
	InPlace bool
}

// Snapshot returns the contents of snapshot.sql, which belongs beside the
// migrations. New tenants start from it, and apply only the later files. It is
// verified against a replay. It runs pg_dump, so it is for development time.
func (f Fleet) Snapshot(ctx context.Context, o SnapshotOptions) (text []byte, err error) {
	m := f.m
	err = m.onStage(ctx, o.InPlace, true, func(ctx context.Context, stage *rehearse.Stage) error {
		to := cmp.Or(o.To, m.plan.Set().Max(source.Common))
		if m.plan.File(source.Common, to) == nil {
			return refusef("there is no migration with version %d", to)
		}
		snapshot, err := stage.Snapshot(ctx, m.plan.UpTo(to), cmp.Or(o.PgDump, "pg_dump"))
		if errors.Is(err, rehearse.ErrNoSnapshot) {
			return refusef("%w", err)
		}
		if err == nil {
			text = []byte(snapshot)
		}
		return err
	})
	return text, err
}
