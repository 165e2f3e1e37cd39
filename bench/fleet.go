package main

import (
	"fmt"
	"maps"
	"strings"
	"testing/fstest"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

const (
	workers     = 4
	baseVersion = 50
)

// fleet is a database of tenants that have 50 migrations behind them, and four tables each.
type fleet struct {
	db      *pgtest.Database
	size    int
	files   fstest.MapFS
	version int
	// adoption is the seconds that it took to register the schemas.
	adoption float64
}

func schemaOf(i int) string { return fmt.Sprintf("shop_%05d", i) }

func createTable(n int) string {
	return fmt.Sprintf("CREATE TABLE t%d (id bigint PRIMARY KEY, name varchar(100)); "+
		"INSERT INTO t%[1]d VALUES (1, 'one');", n)
}

func addColumn(version int) string {
	return fmt.Sprintf("ALTER TABLE t%d ADD COLUMN c%d integer;", 1+version%4, version)
}

func addFile(files fstest.MapFS, version int, sql string) {
	files[fmt.Sprintf("%05d_step.sql", version)] = &fstest.MapFile{Data: []byte("-- +goose Up\n" + sql)}
}

// baseHistory returns the 50 files, and SQL that builds the same in fewer commands.
func baseHistory() (files fstest.MapFS, squashed string) {
	files = fstest.MapFS{}
	var columns [4]string
	for v := 1; v <= baseVersion; v++ {
		sql := createTable(v)
		if v > 4 {
			sql = addColumn(v)
			columns[v%4] += fmt.Sprintf(", c%d integer", v)
		}
		addFile(files, v, sql)
	}
	for n := range columns {
		squashed += strings.Replace(createTable(n+1), "(100)", "(100)"+columns[n], 1)
	}
	return files, squashed
}

func (b *bench) newFleet(size int) *fleet {
	files, squashed := baseHistory()
	f := &fleet{db: b.newDatabase(b.server), size: size, files: files, version: baseVersion}
	f.build(squashed)
	return f
}

// build makes each tenant's schema from SQL, and adopts it at the fleet's version.
func (f *fleet) build(squashed string) {
	spread(workers, f.size, func(next func() int) {
		conn := connect(f.db.URL)
		defer conn.Close(ctx)
		for i := next(); i >= 0; i = next() {
			sql := fmt.Sprintf("CREATE SCHEMA %s; SET LOCAL search_path = %[1]s; %s", schemaOf(i), squashed)
			must(conn.Exec(ctx, sql))
		}
	})
	m := open(f.config())
	defer m.Close()
	f.adoption = timed(func() {
		adoption := must(m.Tenants().Adopt(ctx, tenantmig.AdoptOptions{Schemas: "shop_*", Baseline: int64(f.version)}))
		if n := len(adoption.Adopted); n != f.size {
			panic(fmt.Sprint("adopted ", n))
		}
	})
	exec(f.db.AdminURL, "VACUUM ANALYZE "+
		"pg_class, pg_attribute, pg_depend, pg_type, pg_namespace, pg_index, pg_constraint, global.tenant")
}

func (f *fleet) config() tenantmig.Config {
	return tenantmig.Config{DatabaseURL: f.db.URL, Migrations: f.files}
}

// deploy adds a file with one ADD COLUMN.
func (f *fleet) deploy() {
	f.version++
	f.files = maps.Clone(f.files)
	addFile(f.files, f.version, addColumn(f.version))
	exec(f.db.AdminURL, "CHECKPOINT")
}

// catchUp migrates what a baseline left out, and tells the registry what it did.
func (f *fleet) catchUp() {
	m := open(f.config())
	defer m.Close()
	must(m.Fleet().Up(ctx, tenantmig.Rollout{}))
}

// bareDDL is the least that migrates a tenant: one round trip, no lock and no registry.
func (f *fleet) bareDDL(i int) string {
	const record = "INSERT INTO %s.goose_db_version (version_id, is_applied) VALUES (%d, true)"
	ddl := strings.Replace(addColumn(f.version), "TABLE ", "TABLE "+schemaOf(i)+".", 1)
	return ddl + fmt.Sprintf(record, schemaOf(i), f.version)
}
