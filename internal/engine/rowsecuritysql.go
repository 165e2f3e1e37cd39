package engine

import (
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// This file has the SQL of rowsecurity.go.

const (
	// boundSQL lists the tables of schema $1 with row-level security, whether lifting FORCE
	// would help, and whether it binds the role.
	boundSQL = `
		SELECT oid, relname, relforcerowsecurity AND pg_has_role(relowner, 'USAGE') AND row_security_active(oid),
			row_security_active(oid)
		FROM pg_catalog.pg_class WHERE relrowsecurity AND oid = ANY (` + inspect.Relations + `)`
	// readSettingsSQL lists the settings that the policies of schema $1 read, and whether each differs
	// from its default. Only setting it to NULL tells the default, so the value is put back at once.
	readSettingsSQL = `
		WITH names (name) AS (
			SELECT lower(m[1])
			FROM pg_catalog.pg_policy p, regexp_matches(concat_ws(' ',
				pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid),
				(SELECT string_agg(coalesce(pg_get_function_sqlbody(f.oid), prosrc), ' ')
					FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_proc f ON f.oid = d.refobjid
					WHERE d.classid = 'pg_policy'::regclass AND d.objid = p.oid
						AND d.refclassid = 'pg_proc'::regclass)),
				'current_setting\s*\(\s*''(\w+\.[\w.]+)''', 'gi') m
			WHERE polrelid = ANY (` + inspect.Relations + `)
			UNION SELECT '` + inspect.TenantSetting + `'),
		now AS MATERIALIZED (SELECT name, current_setting(name, true) AS value FROM names WHERE name <> $2)
		SELECT name, CASE WHEN value <> '' THEN set_config(name, NULL, true) <> set_config(name, value, true) END
		FROM now`
	// ownChoiceSQL tells whether the file itself has turned row security on.
	ownChoiceSQL = `SELECT current_setting('row_security') = 'on'
		AND current_setting('tenantmig.rows_chosen', true) IS DISTINCT FROM 'on'`
	chooseSQL = "SELECT set_config('row_security', $1, $2::bool), set_config('tenantmig.rows_chosen', $1, $2::bool)"
	// harmlessBody turns row security on if it hides no row of the tables $1. The inner block takes its lift back.
	harmlessBody = `DECLARE t regclass; total bigint; shown bigint; BEGIN
		FOREACH t IN ARRAY $1::oid[] LOOP
			total := NULL;
			shown := 0;
			BEGIN
				EXECUTE format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', t);
				EXECUTE format('SELECT count(*) FROM %s', t) INTO total;
				EXECUTE format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', t);
				SET LOCAL row_security = on;
				IF total > 0 THEN EXECUTE format('SELECT count(*) FROM %s', t) INTO shown; END IF;
				RAISE no_data_found;
			EXCEPTION
				WHEN lock_not_available OR deadlock_detected THEN RAISE;
				WHEN OTHERS THEN IF total IS DISTINCT FROM shown THEN RETURN; END IF;
			END;
		END LOOP;
		PERFORM set_config('row_security', 'on', $2::bool), set_config('tenantmig.rows_chosen', 'on', $2::bool); END`
	liftBody = `DECLARE t regclass; BEGIN
		FOREACH t IN ARRAY $1::oid[] LOOP
			EXECUTE format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', t);
			PERFORM set_config('tenantmig.lifted',
				concat(current_setting('tenantmig.lifted', true), ' ', t::oid), true);
		END LOOP; END`
)

var restoreForce = sqltext.Stmt(`DO $do$ DECLARE t regclass; BEGIN
	FOR t IN SELECT oid FROM pg_catalog.pg_class
		WHERE oid = ANY (string_to_array(trim(current_setting('tenantmig.lifted', true)), ' ')::oid[])
	LOOP
		EXECUTE format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', t);
	END LOOP;
	PERFORM set_config('tenantmig.lifted', '', true); END $do$`)
