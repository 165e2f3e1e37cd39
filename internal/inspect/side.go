package inspect

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// standaloneSQL selects those of the schemas $1 that have a mark or a history, and so are nobody's side schema.
const standaloneSQL = `SELECT nspname::text FROM pg_namespace n
	WHERE nspname = ANY ($1::text[]::name[]) AND (
		obj_description(oid, 'pg_namespace') ~ '(^|\n)tenantmig [{]'
		OR EXISTS (SELECT FROM pg_class
			WHERE relnamespace = n.oid AND relname IN ('goose_db_version', 'flyway_schema_history')))`

// Sides returns the side schemas of a schema, which need not exist any more. They have its name in theirs
// as whole words, as when a file creates current_schema() || '_audit'. It leaves out the
// list of a shared schema's members, and what is named after another tenant with a longer name.
func Sides(ctx context.Context, conn *pgx.Conn, schema string) ([]string, error) {
	names, err := texts(ctx, conn, `SELECT nspname::text FROM pg_namespace
		WHERE strpos(nspname, $1::text) > 0 AND nspname NOT IN ($1, '_' || $1 || '_members') AND nspname !~ '^pg_'
		ORDER BY 1`, schema)
	if err != nil || len(names) == 0 {
		return nil, err
	}
	standalone, err := texts(ctx, conn, standaloneSQL, names)
	if err != nil {
		return nil, err
	}
	wholeWords, err := regexp.Compile(`(^|[^\pL\pN])` + regexp.QuoteMeta(schema) + `($|[^\pL\pN])`)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(names, func(name string) bool {
		within := func(other string) bool { return strings.Contains(name, other) }
		return !wholeWords.MatchString(name) || slices.ContainsFunc(standalone, within)
	}), nil
}
