package registry

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Backfill is how far a schema has come with a file that runs in the background or in batches.
type Backfill struct {
	Tenant, File string
	Rows         int64
	// Done is from 0 to 1. It and TimeLeft are zero where they are not known.
	Done     float64
	TimeLeft time.Duration
	Waiting  string
	Running  bool
}

// unflushed is a condition that spares its transaction the wait for the disk.
const unflushed = "set_config('synchronous_commit', 'off', true) <> ''"

// wayWanted holds for a row b of tenant_background while the schema of t has yet to get what someone waits for.
const wayWanted = "coalesce(b.wanted_until > now() AND b.wanted_at_set = t.set_id, false)"

// AskForWay has a row's background file stop, until the row has had another file or four seconds have passed.
func (r *Registry) AskForWay(ctx context.Context, row *Row) error {
	_, err := r.exec(ctx, r.pool, `INSERT INTO @.tenant_background (serial, wanted_until, wanted_at_set)
		SELECT $1, now() + '4s', $2::bigint WHERE `+unflushed+`
		ON CONFLICT (serial) DO UPDATE SET wanted_until = excluded.wanted_until, wanted_at_set = $2`,
		row.Serial, row.Set.ID())
	return err
}

// WayWanted reports whether what AskForWay asked for still stands.
func (r *Registry) WayWanted(ctx context.Context, row *Row) (bool, error) {
	return one(ctx, r, r.pool, pgx.RowTo[bool], `SELECT EXISTS (
		SELECT FROM @.tenant t JOIN @.tenant_background b USING (serial) WHERE t.id = $1 AND `+wayWanted+")", row.ID)
}

// Standing is what a running file learns when it reports.
type Standing struct {
	WayWanted, Paused bool
	Status            Status
}

// ReportBackfill stores how far a claimed row's file has come. A file that has yet to learn
// that leaves what its last run stored. It is errs.ErrStale if the row is gone.
func (r *Registry) ReportBackfill(ctx context.Context, row *Row, f *source.File, b Backfill) (Standing, error) {
	standing, err := one(ctx, r, r.pool, pgx.RowToStructByPos[Standing], `WITH b AS (
			INSERT INTO @.tenant_background AS old
				(serial, track, version, file, rows_done, done, time_left, waiting, reported_at)
			SELECT $2, $3, $4, $5, $6, $7, $8, $9, now() WHERE `+unflushed+`
			ON CONFLICT (serial) DO UPDATE SET track = $3, version = $4, file = $5,
				rows_done = CASE WHEN $7 = 0::float8 AND old.file = $5 THEN old.rows_done ELSE $6 END,
				done = CASE WHEN $7 = 0::float8 AND old.file = $5 THEN old.done ELSE $7 END,
				time_left = $8, waiting = $9, reported_at = now()
			RETURNING *)
		SELECT `+wayWanted+`, t.paused, t.status FROM @.tenant t JOIN b USING (serial) WHERE t.id = $1`,
		row.ID, row.Serial, f.Track, f.Version, f.Name, b.Rows, b.Done, b.TimeLeft, b.Waiting)
	if errors.Is(err, pgx.ErrNoRows) {
		return standing, errs.ErrStale
	}
	return standing, err
}

// EndBackfill forgets a file that is done.
func (r *Registry) EndBackfill(ctx context.Context, row *Row) error {
	_, err := r.exec(ctx, r.pool, "DELETE FROM @.tenant_background WHERE serial = $1 AND "+unflushed, row.Serial)
	return err
}

// Backfills returns up to 200 files that have started and not finished, those that are running first.
func (r *Registry) Backfills(ctx context.Context) ([]Backfill, error) {
	backfills, err := list(ctx, r, r.pool, pgx.RowToStructByPos[Backfill],
		selectBackfills+"ORDER BY running DESC, t.id LIMIT 200")
	return backfills, errs.Ignore(err, ErrNotInstalled)
}
