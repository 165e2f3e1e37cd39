package inspect

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// A side schema is one that a file has named after its tenant's, as in current_schema() || '_audit'.

// namedAfter is true if the name n.nspname has the name stem in it, as whole words.
const namedAfter = `n.nspname <> stem AND strpos(n.nspname, stem) > 0
	AND n.nspname ~ ('(^|[^[:alnum:]])' || regexp_replace(stem, '([^[:alnum:]_])', '\\\1', 'g') || '($|[^[:alnum:]])')`

// standsAlone is true if the schema t has a mark or a history, and so is nobody's side schema.
const standsAlone = `(coalesce(obj_description(t.oid, 'pg_namespace') ~ '(^|\n)tenantmig [{]', false)
	OR EXISTS (SELECT FROM pg_class WHERE relnamespace = t.oid
		AND relname IN ('goose_db_version', 'flyway_schema_history')))`

// SidesSQL selects the OID and the name of each side schema of the schema $1, which need not exist any more.
// It leaves out the list of a shared schema's members, and what is named after another tenant with a longer name.
const SidesSQL = `
	SELECT n.oid, n.nspname::text
	FROM (SELECT (parse_ident($1))[1] COLLATE "C" AS stem) own, pg_namespace n
	WHERE CASE WHEN ` + namedAfter + ` AND n.nspname <> '_' || stem || '_members' AND n.nspname !~ '^pg_'
		THEN NOT EXISTS (
			SELECT FROM pg_namespace t
			WHERE CASE WHEN t.nspname <> stem AND strpos(t.nspname, stem) > 0 AND strpos(n.nspname, t.nspname) > 0
				THEN ` + standsAlone + ` END) END`

// Sides returns the names of a schema's side schemas.
func Sides(ctx context.Context, conn *pgx.Conn, schema string) ([]string, error) {
	return texts(ctx, conn, "SELECT nspname FROM ("+SidesSQL+") s ORDER BY 1", sqltext.Ident(schema))
}
