package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// extensionLock serialises installation within a database: "tmig", 1.
const extensionLock = "SELECT pg_catalog.pg_advisory_xact_lock(1953327463, 1)"

// installExtensions installs each extension once per database, outside every
// tenant. In a tenant's schema it would be out of the others' reach, and would
// take their columns with it when that schema is dropped.
func (r *run) installExtensions(ctx context.Context, extensions []source.Extension) error {
	for _, e := range extensions {
		if err := r.installExtension(ctx, e); err != nil {
			if e.Optional && !r.Rehearse && !r.IsClosed() && ctx.Err() == nil && SQLState(err) == "0A000" {
				r.Tidy(ctx) // not available here, which the DO block may well test for
				continue
			}
			return &commandError{command: &source.Command{SQL: "CREATE EXTENSION " + e.Name, Line: e.Line}, err: err}
		}
	}
	return nil
}

// InstallExtensions installs extensions by name, as a file would.
func (s *Session) InstallExtensions(ctx context.Context, names, shared []string) error {
	r := &run{Session: s, Job: &Job{Shared: shared}}
	for _, name := range names {
		if err := r.installExtension(ctx, source.Extension{Name: name, Cascade: true}); err != nil {
			return fmt.Errorf("install extension %q: %w", name, err)
		}
	}
	return nil
}

func (r *run) installExtension(ctx context.Context, e source.Extension) error {
	// Stock goose puts extensions in public, so files say so without meaning much by it.
	schema := e.Schema
	if schema == "" || schema == "public" && !slices.Contains(r.Shared, schema) {
		schema = r.Shared[0]
	}
	where := sqltext.Stmt("SELECT n.nspname, (SELECT true FROM pg_catalog.pg_available_extension_versions WHERE name = $1 AND schema IS NOT NULL AND n.nspname <> ALL ($2::name[]) LIMIT 1) "+
		"FROM pg_catalog.pg_extension e JOIN pg_catalog.pg_namespace n ON n.oid = e.extnamespace WHERE e.extname = $1", e.Name, sqltext.Array(r.Shared))
	replies, err := r.Send(ctx, where)
	if err != nil {
		return err
	}
	if len(replies[0]) == 0 {
		if err := r.createExtension(ctx, e, schema); err != nil {
			return err
		}
		if replies, err = r.Send(ctx, where); err != nil {
			return err
		}
	}
	home, fixed := replies[0][0][0], replies[0][0][1] == "t"
	if fixed || home == schema || home == "pg_catalog" || slices.Contains(r.Shared, home) {
		return nil
	}
	return fmt.Errorf("extension %q lives in schema %q, where tenants cannot see it; add that schema to Config.SharedSchemas (--shared-schema), "+
		"or move it with ALTER EXTENSION %s SET SCHEMA %s", e.Name, home, sqltext.Ident(e.Name), sqltext.Ident(schema))
}

func (r *run) createExtension(ctx context.Context, e source.Extension, schema string) error {
	begin, commit := plain("BEGIN", extensionLock), plain("COMMIT")
	if r.Rehearse {
		begin, commit = nil, nil
	}
	replies, err := r.Send(ctx, append(begin,
		sqltext.Stmt("SELECT pg_catalog.to_regnamespace($1)", sqltext.Ident(schema)),
		sqltext.Stmt("SELECT schema FROM pg_catalog.pg_available_extension_versions WHERE name = $1 AND schema IS NOT NULL", e.Name))...)
	if err != nil {
		return err
	}
	var statements []sqltext.Statement
	if replies[len(begin)].Value() == "" {
		statements = plain("CREATE SCHEMA "+sqltext.Ident(schema), "GRANT USAGE ON SCHEMA "+sqltext.Ident(schema)+" TO PUBLIC")
	}
	create := "CREATE EXTENSION IF NOT EXISTS " + sqltext.Ident(e.Name)
	if fixed := replies[len(begin)+1].Value(); fixed == "" {
		create += " SCHEMA " + sqltext.Ident(schema)
	}
	if e.Version != "" {
		create += " VERSION " + e.Version
	}
	if e.Cascade {
		create += " CASCADE"
	}
	_, err = r.Send(ctx, slices.Concat(statements, plain(create), commit)...)
	return err
}
