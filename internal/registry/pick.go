package registry

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
)

// Want describes the rows that a background worker can migrate.
type Want struct {
	// Sets lists the sets that are behind, and Keys the key of each one's next file.
	Sets []int64
	Keys []string
	// FreshKeys is Keys for a schema that is being built.
	FreshKeys []string
	// Background lists the sets whose next file is a background file.
	Background []int64
	// Statuses and Servers list those to include.
	Statuses []Status
	Servers  []string
}

// wanted joins w (a set and its keys) to t, with the rest of a Want in $4 and $5.
const (
	wantedSets = "unnest($1::bigint[], $2::text[], $3::text[]) w (set_id, key, fresh_key)"
	wanted     = `t.set_id = w.set_id AND t.status = ANY ($4) AND t.server = ANY ($5)
		AND NOT t.paused AND NOT t.moving AND (t.state IS DISTINCT FROM 'Failed'
			OR CASE WHEN t.fresh THEN w.fresh_key ELSE w.key END <> ALL (t.failed_keys))`
)

func (w Want) args(more ...any) []any {
	return append([]any{w.Sets, w.Keys, w.FreshKeys, w.Statuses, w.Servers}, more...)
}

// Wave is the lowest wave that still has work.
type Wave struct {
	Number int
	// Soaking is how long it must still wait after the waves before it.
	Soaking time.Duration
}

// OpenWave returns the wave to work on, or false if no wanted row is left.
func (r *Registry) OpenWave(ctx context.Context, want Want, soak time.Duration) (Wave, bool, error) {
	wave, err := one(ctx, r, r.pool, pgx.RowToStructByPos[Wave], `SELECT wave,
			CASE WHEN $6::interval > '0' THEN greatest('0',
				(SELECT max(migrated_at) FROM @.tenant WHERE wave >= 0 AND wave < open.wave) + $6 - now()) ELSE '0' END
		FROM (SELECT n.wave FROM `+wantedSets+`,
			LATERAL (SELECT t.wave FROM @.tenant t WHERE `+wanted+` ORDER BY t.wave LIMIT 1) n
			ORDER BY 1 LIMIT 1) open`,
		want.args(soak)...)
	if errors.Is(err, pgx.ErrNoRows) {
		return wave, false, nil
	}
	return wave, err == nil, err
}

// pickSQL reserves rows for two seconds, so that other instances pick others. A row whose background
// file is running or giving way is left to those who have another file for it, or they might never get it.
const pickSQL = `WITH picked AS (
		UPDATE @.tenant SET picked_until = now() + '2s' WHERE id = ANY (ARRAY(
			SELECT n.id FROM ` + wantedSets + `, LATERAL (
				SELECT t.id, t.size_class FROM @.tenant t
				WHERE ` + wanted + ` AND t.wave = $6 AND t.id <> ALL ($8)
					AND coalesce(greatest(t.picked_until, t.retry_at) < now(), true)
					AND NOT (t.set_id = ANY ($9) AND EXISTS (
						SELECT FROM @.tenant_background b WHERE b.serial = t.serial AND (` + wayWanted + `
							OR t.state = 'Migrating' AND b.reported_at > now() - interval '2s')))
				ORDER BY t.size_class LIMIT $7 FOR NO KEY UPDATE SKIP LOCKED) n
			ORDER BY n.size_class LIMIT $7))
		RETURNING *, set_config('synchronous_commit', 'off', true))
	SELECT ` + rowColumns + ` FROM picked t ORDER BY size_class`

// Pick reserves and returns up to n wanted rows of a wave, smallest first, other than those in except.
func (r *Registry) Pick(ctx context.Context, want Want, wave, n int, except []string) ([]*Row, error) {
	// A nil slice would be NULL.
	except, background := append([]string{}, except...), append([]int64{}, want.Background...)
	return r.rows(ctx, pickSQL, want.args(wave, n, except, background)...)
}

// Behind returns every row with one of the sets and statuses, in the order of a rollout.
func (r *Registry) Behind(ctx context.Context, want Want) ([]*Row, error) {
	return r.rows(ctx, selectRows+"WHERE set_id = ANY ($1) AND status = ANY ($2) ORDER BY wave, size_class, id",
		want.Sets, want.Statuses)
}

// CountWanted returns the number of wanted rows.
func (r *Registry) CountWanted(ctx context.Context, want Want) (int, error) {
	return one(ctx, r, r.pool, pgx.RowTo[int],
		"SELECT count(*) FROM "+wantedSets+", @.tenant t WHERE "+wanted, want.args()...)
}

// Claimed returns the rows that have been Migrating for longer than age.
func (r *Registry) Claimed(ctx context.Context, age time.Duration) ([]*Row, error) {
	return r.rows(ctx, selectRows+`WHERE state = 'Migrating' AND claimed_at <= now() - $1::interval
		ORDER BY claimed_at LIMIT 1000`, age)
}

// AnyServed reports whether a schema that serves requests holds one of the sets.
func (r *Registry) AnyServed(ctx context.Context, sets []int64) (bool, error) {
	return one(ctx, r, r.pool, pgx.RowTo[bool],
		"SELECT EXISTS (SELECT FROM @.tenant WHERE set_id = ANY ($1) AND status IN ('active', 'system') AND NOT fresh)",
		sets)
}

// TakeMeasuring reports whether the schemas' sizes are due to be measured, and
// if so takes the turn. They are due daily, and when tenants have been added.
func (r *Registry) TakeMeasuring(ctx context.Context) (bool, error) {
	n, err := r.exec(ctx, r.pool, `UPDATE @.tenant_control c SET measured_at = now()
		WHERE measured_at IS NULL OR measured_at < now() - interval '1 day'
			OR EXISTS (SELECT FROM @.tenant WHERE created_at > c.measured_at) RETURNING 1`)
	return n > 0, err
}

// SetSizes stores the sizes that have changed on a server. Each is a schema's
// name and its class. A dedicated database has the name of its schema.
func (r *Registry) SetSizes(ctx context.Context, server string, sizes [][]string) error {
	names, classes := make([]string, len(sizes)), make([]string, len(sizes))
	for i, size := range sizes {
		names[i], classes[i] = size[0], size[1]
	}
	_, err := r.exec(ctx, r.pool, `WITH changed AS (
			SELECT t.id, s.class FROM @.tenant t
			JOIN unnest($2::text[], $3::text[]::smallint[]) s (name, class) ON s.name = t.schema_name
			WHERE t.server = $1 AND t.host_id IS NULL AND t.size_class <> s.class FOR NO KEY UPDATE OF t SKIP LOCKED)
		UPDATE @.tenant t SET size_class = changed.class FROM changed WHERE t.id = changed.id`, server, names, classes)
	return err
}
