package registry

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Renumbering is one change of the versions of applied files. The registry takes it at once. Each
// schema's history takes it at its next claim, so that one that was away, or is restored, does too.
type Renumbering struct {
	// ID follows from the changes and the renumberings before, so one that a failover lost gets the same again.
	ID      string          `json:"id"`
	At      time.Time       `json:"at"`
	Changes []VersionChange `json:"changes"`
}

// VersionChange is one file's.
type VersionChange struct {
	Track string `json:"track"`
	From  int64  `json:"from"`
	To    int64  `json:"to"`
}

// Of returns a set as it is after the renumbering.
func (n Renumbering) Of(set source.Set) source.Set {
	versions := map[string][]int64{}
	for track, held := range set.Versions() {
		to := map[int64]int64{}
		for _, c := range n.Changes {
			if c.Track == track {
				to[c.From] = c.To
			}
		}
		versions[track] = nil
		for _, v := range held {
			if moved, ok := to[v]; ok {
				v = moved
			}
			versions[track] = append(versions[track], v)
		}
	}
	return source.NewSet(versions)
}

// Renumber records a renumbering, and gives the files' records and the rows their new versions.
// It returns errs.ErrStale if the controls no longer have the given version.
func (r *Registry) Renumber(ctx context.Context, n Renumbering, controls int64) error {
	sets, err := r.SetsInUse(ctx)
	if err != nil {
		return err
	}
	var from, to, reached []int64
	for _, set := range sets {
		next := n.Of(set)
		if set.Lost() || next.ID() == set.ID() {
			continue
		}
		if err := r.Store(ctx, next); err != nil {
			return err
		}
		from, to, reached = append(from, set.ID()), append(to, next.ID()), append(reached, next.Version())
	}
	return r.inTx(ctx, func(tx pgx.Tx) error {
		changed, err := r.exec(ctx, tx, `UPDATE @.tenant_control SET version = version + 1,
				renumberings = renumberings || jsonb_build_object('id', $1::text, 'at', now(), 'changes', $2::jsonb)
			WHERE version = $3 RETURNING pg_notify($4, '`+ControlsChanged+`'),
				set_config('synchronous_commit', 'on', true)`,
			n.ID, n.Changes, controls, r.channel)
		if err != nil {
			return err
		}
		if changed == 0 {
			return errs.ErrStale
		}
		if err := r.renumberRecords(ctx, tx, n.Changes); err != nil {
			return err
		}
		_, err = r.exec(ctx, tx, `UPDATE @.tenant t SET set_id = s.next, schema_version = reached, version = version + 1
			FROM unnest($1::bigint[], $2::bigint[], $3::bigint[]) s (was, next, reached) WHERE t.set_id = s.was`,
			from, to, reached)
		if err != nil {
			return err
		}
		_, err = r.exec(ctx, tx,
			"UPDATE @.tenant t SET schema_version = h.schema_version FROM @.tenant h WHERE h.id = t.host_id")
		return err
	})
}

// renumberRecords goes by way of negative versions, since two files may change places.
func (r *Registry) renumberRecords(ctx context.Context, tx pgx.Tx, changes []VersionChange) error {
	const each = `jsonb_to_recordset($1::jsonb) c (track text, "from" bigint, "to" bigint)`
	for _, sql := range []string{
		`UPDATE @.tenant_migration m SET version = -c.to FROM ` + each + `
			WHERE m.track = c.track AND version = c.from`,
		`DELETE FROM @.tenant_migration m USING ` + each + ` WHERE m.track = c.track AND version = c.to`,
		`UPDATE @.tenant_migration m SET version = c.to FROM ` + each + ` WHERE m.track = c.track AND version = -c.to`,
	} {
		if _, err := r.exec(ctx, tx, sql, changes); err != nil {
			return err
		}
	}
	return nil
}
