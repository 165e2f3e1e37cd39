-- tenantmig snapshot: format 1, version 1, files b7eae1cdcaae50f236aaf3386e20d9116558afc44af4053f8fa54266e20171f1 body 892cbb477117bfd5d6586c4e810e3ec8cae7fa614f61f18d858fa6b0bbca0892
-- Written by `tenantmig snapshot`. Do not edit.

SET LOCAL check_function_bodies = false;

CREATE TABLE __tenantmig_schema__.applied (
    v integer
);

CREATE TABLE __tenantmig_schema__.writes (
    id bigint NOT NULL,
    token text
);

ALTER TABLE __tenantmig_schema__.writes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME __tenantmig_schema__.writes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

INSERT INTO __tenantmig_schema__.applied (v) VALUES
	(1);

SELECT pg_catalog.setval('__tenantmig_schema__.writes_id_seq', 1, false);

ALTER TABLE ONLY __tenantmig_schema__.writes
    ADD CONSTRAINT writes_pkey PRIMARY KEY (id);
