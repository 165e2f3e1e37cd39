package inspect

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
)

// settingsSQL yields the settings $1 and, with $2, each custom one that is stored for any database or role and is set.
// A custom setting that was reset reads as empty, so that counts as unset.
const settingsSQL = `
	SELECT name, value FROM (
		SELECT unnest($1::text[])
		UNION
		SELECT name FROM pg_catalog.pg_db_role_setting, unnest(setconfig) c, lower(split_part(c, '=', 1)) name
		WHERE $2 AND strpos(name, '.') > 0
			AND name NOT IN (SELECT lower(p.name) FROM pg_catalog.pg_settings p)
			AND setrole IN (0, to_regrole(quote_ident(session_user))::oid)
	) names (name), coalesce(current_setting(name, true), '') value
	WHERE value <> '' OR name = ANY ($1)`

// Settings returns a digest of the session's value for each named setting, and with custom for each
// custom one too. The values themselves may be secret.
func Settings(ctx context.Context, conn *pgx.Conn, names []string, custom bool) (map[string]string, error) {
	rows, err := conn.Query(ctx, settingsSQL, append([]string{}, names...), custom)
	if err != nil {
		return nil, err
	}
	digests := map[string]string{}
	var name, value string
	_, err = pgx.ForEachRow(rows, []any{&name, &value}, func() error {
		if name == "timezone" {
			value = strings.TrimPrefix(value, "Etc/")
		}
		digests[name] = fmt.Sprintf("%.8x", sha256.Sum256([]byte(name+"="+value)))
		return nil
	})
	return digests, err
}
