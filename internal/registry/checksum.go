package registry

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/source"
)

// Applied is a file that was applied somewhere, and the texts of it that are accepted.
type Applied struct {
	Track     string
	Version   int64
	Checksums []string
}

// Applied returns every recorded file.
func (r *Registry) Applied(ctx context.Context) ([]Applied, error) {
	return list(ctx, r, r.pool, pgx.RowToStructByPos[Applied], "SELECT track, version, checksums FROM @.tenant_migration ORDER BY 1, 2")
}

// Record enters files that were applied without the library. With accept, it
// also adds their text to that of any file already recorded.
func (r *Registry) Record(ctx context.Context, files []*source.File, accept bool) error {
	var tracks, names, checksums []string
	var versions []int64
	for _, f := range files {
		tracks, versions, names, checksums = append(tracks, f.Track), append(versions, f.Version), append(names, f.Name), append(checksums, f.Checksum)
	}
	_, err := r.exec(ctx, r.pool, `INSERT INTO @.tenant_migration AS m
		SELECT track, version, name, ARRAY[checksum] FROM unnest($1::text[], $2::bigint[], $3::text[], $4::text[]) f (track, version, name, checksum)
		WHERE $5 OR NOT EXISTS (SELECT FROM @.tenant_migration WHERE track = f.track AND version = f.version) ORDER BY 1, 2
		ON CONFLICT (track, version) DO UPDATE SET checksums = m.checksums || excluded.checksums WHERE $5 AND NOT m.checksums @> excluded.checksums`,
		tracks, versions, names, checksums, accept)
	return err
}

// Forget drops the record of a file, unless some schema holds it.
func (r *Registry) Forget(ctx context.Context, f *source.File) error {
	_, err := r.exec(ctx, r.pool, `DELETE FROM @.tenant_migration WHERE track = $1 AND version = $2 AND NOT EXISTS (
		SELECT FROM @.tenant_set s JOIN @.tenant t ON t.set_id = s.id WHERE s.versions->$1 @> to_jsonb($2::bigint))`, f.Track, f.Version)
	return err
}

// AnyUnfailed reports whether a schema that holds the set is not marked Failed.
func (r *Registry) AnyUnfailed(ctx context.Context, set source.Set) (bool, error) {
	return one(ctx, r, r.pool, pgx.RowTo[bool],
		"SELECT EXISTS (SELECT FROM @.tenant WHERE set_id = $1 AND state IS DISTINCT FROM 'Failed' AND status <> 'deleting')", set.ID())
}
