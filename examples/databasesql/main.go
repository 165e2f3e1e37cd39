// Databasesql is a job that uses database/sql, as sqlx, GORM and ent do. It
// prints the number of orders of each tenant named. From examples/orders:
//
//	DATABASE_URL=postgres://... go run ../databasesql acme globex
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/tenantmig/tenantmig"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	m, err := tenantmig.Open(ctx, tenantmig.Config{
		DatabaseURL: os.Getenv("DATABASE_URL"),
		Migrations:  os.DirFS("migrations"),
	})
	if err != nil {
		return err
	}
	defer m.Close()

	db := m.DB().SQL() // one *sql.DB for all tenants: the context picks the schema
	for _, id := range os.Args[1:] {
		tenant, err := m.Ensure(ctx, id)
		if err != nil {
			return err
		}
		row := db.QueryRowContext(tenantmig.NewContext(ctx, tenant), "SELECT count(*) FROM orders")
		var orders int
		if err := row.Scan(&orders); err != nil {
			return err
		}
		fmt.Printf("%s: %d orders\n", id, orders)
	}
	return nil
}
