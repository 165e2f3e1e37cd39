package registry

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/source"
)

// Edited returns the plan's files that were applied somewhere, and whose text is not one that is accepted.
func (r *Registry) Edited(ctx context.Context, plan *source.Plan) ([]*source.File, error) {
	type applied struct {
		Track     string
		Version   int64
		Checksums []string
	}
	all, err := list(ctx, r, r.pool, pgx.RowToStructByPos[applied],
		"SELECT track, version, checksums FROM @.tenant_migration ORDER BY 1, 2")
	var edited []*source.File
	for _, a := range all {
		if f := plan.File(a.Track, a.Version); f != nil && !slices.Contains(a.Checksums, f.Checksum) {
			edited = append(edited, f)
		}
	}
	return edited, err
}

// insertFiles has the files of fileArgs as f.
const insertFiles = `INSERT INTO @.tenant_migration AS m SELECT track, version, name, ARRAY[checksum]
	FROM unnest($1::text[], $2::bigint[], $3::text[], $4::text[]) f (track, version, name, checksum) `

func fileArgs(files []*source.File) []any {
	var tracks, names, checksums []string
	var versions []int64
	for _, f := range files {
		tracks = append(tracks, f.Track)
		versions = append(versions, f.Version)
		names = append(names, f.Name)
		checksums = append(checksums, f.Checksum)
	}
	return []any{tracks, versions, names, checksums}
}

// RecordSet enters the files of a set that were applied without the library. plan may be nil.
func (r *Registry) RecordSet(ctx context.Context, plan *source.Plan, set source.Set) error {
	if plan == nil {
		return nil
	}
	var files []*source.File
	for _, track := range set.Tracks() {
		for _, f := range plan.Track(track) {
			if set.Has(track, f.Version) {
				files = append(files, f)
			}
		}
	}
	_, err := r.exec(ctx, r.pool, insertFiles+`
		WHERE NOT EXISTS (SELECT FROM @.tenant_migration WHERE track = f.track AND version = f.version)
		ORDER BY 1, 2 ON CONFLICT (track, version) DO NOTHING`, fileArgs(files)...)
	return err
}

// Accept adds the files' present texts to those that are recorded for them.
func (r *Registry) Accept(ctx context.Context, files []*source.File) error {
	_, err := r.exec(ctx, r.pool, insertFiles+`ORDER BY 1, 2
		ON CONFLICT (track, version) DO UPDATE SET checksums = m.checksums || excluded.checksums
		WHERE NOT m.checksums @> excluded.checksums`, fileArgs(files)...)
	return err
}

// Forget drops the record of a file, unless some schema holds it.
func (r *Registry) Forget(ctx context.Context, f *source.File) error {
	_, err := r.exec(ctx, r.pool, `DELETE FROM @.tenant_migration WHERE track = $1 AND version = $2 AND NOT EXISTS (
		SELECT FROM @.tenant_set s JOIN @.tenant t ON t.set_id = s.id WHERE s.versions->$1 @> to_jsonb($2::bigint))`,
		f.Track, f.Version)
	return err
}

// AnyUnfailed reports whether a schema that holds the set is not marked Failed.
func (r *Registry) AnyUnfailed(ctx context.Context, set source.Set) (bool, error) {
	return one(ctx, r, r.pool, pgx.RowTo[bool], `SELECT EXISTS (SELECT FROM @.tenant
		WHERE set_id = $1 AND state IS DISTINCT FROM 'Failed' AND status <> 'deleting')`, set.ID())
}
