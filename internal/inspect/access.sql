-- Yields a row for each privilege on each object of the schema $1, and one for an object that has none.
-- As in structure.sql, every branch starts from the schema's own entries in pg_depend.
WITH own AS MATERIALIZED (
    SELECT classid, objid FROM pg_depend d
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = $1::regnamespace
        AND NOT EXISTS (
            SELECT FROM pg_depend
            WHERE classid = d.classid AND objid = d.objid AND deptype = 'e' OFFSET 0)
), rel AS MATERIALIZED (
    SELECT c.* FROM own, LATERAL (SELECT * FROM pg_class WHERE oid = own.objid OFFSET 0) c
    WHERE own.classid = 'pg_class'::regclass AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
), object (kind, name, owner, acl, relid, col, future, creator) AS (
    SELECT 'SCHEMA', '', nspowner, coalesce(nspacl, acldefault('n', nspowner)), 0::oid, '', '', 0::oid
    FROM pg_namespace WHERE oid = $1::regnamespace
    UNION ALL
    SELECT 'SCHEMA', '', (SELECT nspowner FROM pg_namespace WHERE oid = defaclnamespace), defaclacl,
        0, '', defaclobjtype::text, defaclrole
    FROM own, LATERAL (SELECT * FROM pg_default_acl WHERE oid = own.objid OFFSET 0) d
    WHERE own.classid = 'pg_default_acl'::regclass
    UNION ALL
    SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, quote_ident(relname), relowner,
        coalesce(relacl, acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)), oid, '', '', 0
    FROM rel
    UNION ALL
    SELECT 'TABLE', quote_ident(relname), relowner, attacl, rel.oid, quote_ident(attname), '', 0
    FROM rel, LATERAL (SELECT * FROM pg_attribute WHERE attrelid = rel.oid OFFSET 0) a
    WHERE attacl IS NOT NULL AND NOT attisdropped AND relkind <> 'S'
    UNION ALL
    SELECT 'ROUTINE', format('%I(%s)', proname, oidvectortypes(proargtypes)), proowner,
        coalesce(proacl, acldefault('f', proowner)), 0, '', '', 0
    FROM own, LATERAL (SELECT * FROM pg_proc WHERE oid = own.objid OFFSET 0) p
    -- A range's constructors are PostgreSQL's own, and differ with its version.
    WHERE own.classid = 'pg_proc'::regclass AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = own.classid AND objid = own.objid AND deptype = 'i' OFFSET 0)
    UNION ALL
    SELECT 'TYPE', quote_ident(typname), typowner, coalesce(typacl, acldefault('T', typowner)), 0, '', '', 0
    FROM own, LATERAL (SELECT * FROM pg_type WHERE oid = own.objid OFFSET 0) t
    WHERE own.classid = 'pg_type'::regclass AND typtype <> 'm'
    UNION ALL
    SELECT kind, quote_ident(name), owner, NULL, 0, '', '', 0
    FROM own, LATERAL (
        SELECT 'COLLATION', collname, collowner FROM pg_collation WHERE (tableoid, oid) = (classid, objid)
        UNION ALL
        SELECT 'STATISTICS', stxname, stxowner FROM pg_statistic_ext WHERE (tableoid, oid) = (classid, objid)
        UNION ALL
        SELECT 'TEXT SEARCH CONFIGURATION', cfgname, cfgowner FROM pg_ts_config WHERE (tableoid, oid) = (classid, objid)
        UNION ALL
        SELECT 'TEXT SEARCH DICTIONARY', dictname, dictowner FROM pg_ts_dict WHERE (tableoid, oid) = (classid, objid)
        OFFSET 0) o (kind, name, owner)
    WHERE classid <> ALL ('{pg_class,pg_proc,pg_type}'::regclass[])
)
SELECT kind, name, owner::regrole::text,
    coalesce(rel.relispartition, false),
    kind = 'SEQUENCE' AND EXISTS (
        SELECT FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND objid = relid AND refclassid = classid AND deptype IN ('a', 'i')
        OFFSET 0),
    col, future, CASE creator WHEN 0 THEN '' ELSE creator::regrole::text END,
    coalesce(CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ''),
    coalesce(privilege_type, ''), coalesce(is_grantable, false),
    CASE WHEN grantor NOT IN (owner, creator) THEN grantor::regrole::text ELSE '' END
FROM object
LEFT JOIN rel ON rel.oid = relid
LEFT JOIN LATERAL aclexplode(nullif(acl, '{}')) ON true
