-- Yields each way in which a role reaches a table of schema $1 that holds tenants' rows, with the
-- policies that bind it on that way. $2 is the role, '' for the session's, or 'public'. $3 is the tenant column.
WITH RECURSIVE me AS (
    SELECT CASE $2::text WHEN 'public' THEN 0
        ELSE (SELECT oid FROM pg_roles WHERE rolname = coalesce(nullif($2::text, ''), current_user)) END::oid AS oid
), own AS (
    SELECT classid, objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace($1)
), near (oid) AS (
    -- Partitions and views may be in other schemas.
    SELECT objid FROM own WHERE classid = 'pg_class'::regclass
    UNION
    SELECT n.oid FROM near, LATERAL (
        SELECT inhrelid FROM pg_inherits WHERE inhparent = near.oid
        UNION ALL
        SELECT w.ev_class FROM pg_depend d JOIN pg_rewrite w ON d.classid = 'pg_rewrite'::regclass AND w.oid = d.objid
        WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = near.oid) n (oid)
), rel AS MATERIALIZED (
    SELECT c.*, (SELECT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = c.oid AND attname = $3::text) AS key_type,
        EXISTS (SELECT FROM pg_inherits JOIN pg_attribute ON attrelid = inhrelid AND attname = $3::text WHERE inhparent = c.oid) AS keyed_child
    FROM near, LATERAL (SELECT * FROM pg_class WHERE oid = near.oid OFFSET 0) c
), way (relid, role, via_kind, via) AS (
    SELECT rel.oid, me.oid, ''::text, ''::text FROM rel, me
    WHERE me.oid = 0 OR has_schema_privilege(me.oid, relnamespace, 'USAGE')
    UNION
    -- A function that reads the setting is taken to filter by it.
    SELECT rel.oid, p.proowner, 'function', p.proname::text COLLATE "default"
    FROM own, LATERAL (SELECT * FROM pg_proc WHERE oid = own.objid OFFSET 0) p, rel, me,
        coalesce(pg_get_function_sqlbody(p.oid), prosrc) AS body
    WHERE own.classid = 'pg_proc'::regclass AND prosecdef AND prorettype <> 'trigger'::regtype
        AND has_function_privilege(me.oid, p.oid, 'EXECUTE') AND strpos(body, $4) = 0
        AND body ~* ('\m' || regexp_replace(relname, '\W', '.', 'g') || '\M')
    UNION
    SELECT d.refobjid,
        CASE WHEN coalesce(reloptions && '{security_invoker=true,security_invoker=on,security_invoker=1}', false)
            THEN me.oid ELSE relowner END,
        coalesce(nullif(via_kind, ''), 'view'), coalesce(nullif(via, ''), relname::text COLLATE "default")
    FROM way JOIN rel ON rel.oid = way.relid AND relkind = 'v'
    JOIN pg_rewrite w ON w.ev_class = rel.oid
    JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass
        AND d.refobjid <> rel.oid, me
    WHERE (role = 0 OR has_any_column_privilege(role, rel.oid, 'SELECT')) AND strpos(pg_get_viewdef(rel.oid), $4) = 0
)
SELECT relname::text, coalesce(key_type, ''), relispartition OR relkind = 'f' OR key_type IS NULL OR relnamespace <> to_regnamespace($1),
    via_kind, via,
    NOT relrowsecurity OR NOT relforcerowsecurity AND role <> 0 AND pg_has_role(role, relowner, 'USAGE')
        OR coalesce((r.rolsuper OR r.rolbypassrls) AND r.rolname <> current_user AND via <> '', false),
    ARRAY(SELECT command FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) command
        WHERE (via = '' OR command = 'SELECT') AND (role = 0 OR CASE command
            WHEN 'DELETE' THEN has_table_privilege(role, rel.oid, command)
            ELSE has_any_column_privilege(role, rel.oid, command) END)),
    (SELECT coalesce(json_agg(json_build_object('Name', polname, 'Command', polcmd, 'Permissive', polpermissive,
        'Using', pg_get_expr(polqual, polrelid), 'Check', pg_get_expr(coalesce(polwithcheck, polqual), polrelid),
        'Bound', ARRAY(
            SELECT coalesce(f.proname, t.relname) FROM pg_depend d
            LEFT JOIN pg_proc f ON d.refclassid = 'pg_proc'::regclass AND f.oid = d.refobjid
            LEFT JOIN pg_class t ON d.refclassid = 'pg_class'::regclass AND t.oid = d.refobjid AND t.oid <> polrelid
            WHERE d.classid = 'pg_policy'::regclass AND d.objid = p.oid
                AND (t.relrowsecurity OR strpos(coalesce(pg_get_function_sqlbody(f.oid), f.prosrc), $4) > 0))) ORDER BY polname), '[]')
    FROM pg_policy p WHERE polrelid = rel.oid AND EXISTS (
        SELECT FROM unnest(polroles) g WHERE g IN (0, role) OR NOT r.rolsuper AND pg_has_role(role, g, 'USAGE')))::text
FROM way JOIN rel ON rel.oid = way.relid LEFT JOIN pg_roles r ON r.oid = role
WHERE relkind IN ('r', 'p', 'f') AND (key_type IS NOT NULL OR keyed_child OR relrowsecurity AND relforcerowsecurity)
ORDER BY via, relname
