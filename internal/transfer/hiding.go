package transfer

import (
	"context"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// showsAllSQL yields a query for whether the policies of the table $1 let this role read and delete every
// row whose column $2 holds $3. It tries them on a row that has only that column. A condition that
// reads another column, or the whole row, counts as false, and so does having no policy.
const showsAllSQL = `
	WITH policy AS (
		SELECT polcmd, polpermissive, CASE
			WHEN polqual IS NULL THEN (NOT polpermissive)::text
			WHEN polqual::text ~ ':varattno (0|-)' OR EXISTS (
				SELECT FROM pg_depend d
				JOIN pg_attribute a ON a.attrelid = refobjid AND a.attnum = refobjsubid
				WHERE classid = 'pg_policy'::regclass AND objid = p.oid
					AND refclassid = 'pg_class'::regclass AND refobjid = polrelid AND attname <> $2) THEN 'false'
			ELSE '(' || pg_get_expr(polqual, polrelid) || ')' END AS condition
		FROM pg_policy p
		WHERE polrelid = $1::regclass AND EXISTS (
			SELECT FROM unnest(polroles) r WHERE CASE r WHEN 0 THEN true ELSE pg_has_role(r, 'USAGE') END)
	), command AS (
		SELECT format('(%s) AND %s',
			coalesce(string_agg(condition, ' OR ') FILTER (WHERE polpermissive), 'false'),
			coalesce(string_agg(condition, ' AND ') FILTER (WHERE NOT polpermissive), 'true')) AS condition
		FROM (VALUES ('r'), ('d')) c (letter)
		LEFT JOIN policy ON polcmd::text IN ('*', letter)
		GROUP BY letter)
	SELECT CASE WHEN row_security_active(c.oid)
		THEN format('SELECT (%s)::int FROM (SELECT %L::%s AS %I) %I',
			(SELECT string_agg(condition, ' AND ') FROM command),
			$3::text, format_type(atttypid, atttypmod), attname, relname)
		ELSE 'SELECT 1' END
	FROM pg_class c
	JOIN pg_attribute ON attrelid = c.oid AND attname = $2
	WHERE c.oid = $1::regclass`

// mayHide returns those of some tables whose policies were not seen to show all of the tenant's rows.
func (r SharedRows) mayHide(ctx context.Context, s *engine.Session, tables []string) ([]string, error) {
	var hiding []string
	for _, table := range tables {
		query, err := s.Send(ctx, sqltext.Stmt(showsAllSQL, table, r.Column, r.TenantID))
		if err != nil {
			return nil, err
		}
		answer, err := s.Send(ctx, sqltext.Statement{SQL: query[0].Value()})
		if engine.Transient(err) {
			return nil, err
		}
		if err != nil || len(answer) == 0 || answer[0].Value() != "1" {
			hiding = append(hiding, table)
		}
	}
	return hiding, nil
}
