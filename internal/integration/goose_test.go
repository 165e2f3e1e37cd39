package integration

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/pressly/goose/v3"
)

// stockGoose returns plain goose on one schema.
func (f *fleet) stockGoose(schema string, migrations files, options ...goose.ProviderOption) *goose.Provider {
	db := must(sql.Open("pgx", f.URL))
	db.SetMaxOpenConns(1)
	f.t.Cleanup(func() { _ = db.Close() })
	f.ok(second(db.Exec(fmt.Sprintf("CREATE SCHEMA IF NOT EXISTS %s; SET search_path = %[1]s", schema))))
	return must(goose.NewProvider(goose.DialectPostgres, db, migrations.fs(), options...))
}

func TestPlainGooseReadsAndContinuesEveryHistory(t *testing.T) {
	f := newFleet(t)
	f.seed(history(3), tenants(3)...)
	for _, id := range tenants(3) {
		provider := f.stockGoose(f.schema(id), history(4))
		equal(t, must(provider.GetDBVersion(f.ctx)), 3)
		equal(t, len(must(provider.Up(f.ctx))), 1)
		equal(t, len(must(provider.DownTo(f.ctx, 0))), 4)
	}
}
