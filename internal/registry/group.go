package registry

import (
	"strconv"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// identities returns the rows' IDs, serials and revisions as arrays.
func identities(rows []*Row) []string {
	var ids, serials, revisions []string
	for _, row := range rows {
		ids = append(ids, row.ID)
		serials = append(serials, number(row.Serial))
		revisions = append(revisions, number(row.Revision))
	}
	return []string{sqltext.Array(ids), sqltext.Array(serials), sqltext.Array(revisions)}
}

// claimGroupSQL is tenant_claim for several active rows. It also makes tenant_advance's check of the
// checksums, and more strictly: each file must have been applied somewhere with this very text.
const claimGroupSQL = `WITH locked AS MATERIALIZED (
		SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[]) g (id, serial, version, key)
		WHERE $5::bigint = (SELECT version FROM @.tenant_control) AND NOT EXISTS (
				SELECT FROM unnest($8::text[], $9::bigint[], $10::text[]) f (track, version, checksum)
				WHERE NOT EXISTS (SELECT FROM @.tenant_migration m
					WHERE m.track = f.track AND m.version = f.version AND f.checksum = ANY (m.checksums)))
			AND pg_catalog.pg_try_advisory_lock(key))
	UPDATE @.tenant SET state = 'Migrating', version = version + 1, claims = claims + 1, tidy = false,
		claimed_by = $6, claimed_pid = $7::int, claimed_at = now()
	WHERE id = ANY (ARRAY(SELECT t.id FROM locked, LATERAL (
		SELECT id FROM @.tenant WHERE id = locked.id AND (serial, version) = (locked.serial, locked.version)
			AND status = 'active' AND NOT paused AND NOT moving FOR NO KEY UPDATE SKIP LOCKED) t))
	RETURNING id`

// ClaimGroup is Claim for rows that are to get the same files. It tries the lock with each one's key.
// Its statement at ClaimReply yields the IDs of those that it has claimed, whose revisions have risen by one.
func (r *Registry) ClaimGroup(rows []*Row, keys []string, by Claimant, files []*source.File) []sqltext.Statement {
	var tracks, versions, checksums []string
	for _, f := range files {
		tracks = append(tracks, f.Track)
		versions = append(versions, number(f.Version))
		checksums = append(checksums, f.Checksum)
	}
	args := append(identities(rows), sqltext.Array(keys), number(by.Controls), by.Name, strconv.Itoa(int(by.PID)),
		sqltext.Array(tracks), sqltext.Array(versions), sqltext.Array(checksums))
	return unflushedTransaction(sqltext.Stmt(r.sql(claimGroupSQL), args...))
}

// releaseGroupSQL is the last tenant_advance for several rows.
const releaseGroupSQL = `WITH released AS (
		UPDATE @.tenant SET set_id = $4::bigint, schema_version = $5::bigint, state = NULL, version = version + 1,
			migrated_at = clock_timestamp(), tidy = true, blocked_by = NULL, last_error = NULL, failure = NULL,
			failed_at = NULL, failed_keys = '{}', retries = 0, retry_at = NULL, picked_until = NULL
		WHERE id = ANY ($1::text[])
			AND serial = ($2::bigint[])[array_position($1::text[], id)]
			AND version = ($3::bigint[])[array_position($1::text[], id)]
		RETURNING id, serial, claims, claimed_by, claimed_at, migrated_at),
	noted AS (
		INSERT INTO @.tenant_attempt
		SELECT serial, claims % 10, claimed_by, claimed_at, migrated_at, $5::bigint, 'done' FROM released
		ON CONFLICT (serial, slot) DO UPDATE SET instance = excluded.instance, started_at = excluded.started_at,
			finished_at = excluded.finished_at, reached = excluded.reached, outcome = 'done', error = NULL)
	SELECT id FROM released`

// ReleaseGroup returns a statement that moves claimed rows to a stored set, and ends their claims.
// It yields the IDs of those whose claim still stood.
func (r *Registry) ReleaseGroup(rows []*Row, to source.Set) sqltext.Statement {
	return sqltext.Stmt(r.sql(releaseGroupSQL), append(identities(rows), number(to.ID()), number(to.Version()))...)
}
