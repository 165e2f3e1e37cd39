// Mounted is a service with a Go migration. The stock command cannot run that,
// so the service carries the command in its own binary:
//
//	DATABASE_URL=postgres://... go run . tenantmig create acme
//	DATABASE_URL=postgres://... go run .
//	curl -H 'X-Tenant-ID: acme' 127.0.0.1:8080
package main

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/cli"
)

//go:embed migrations
var files embed.FS

func addGreeting(ctx context.Context, tx *sql.Tx) error {
	tenant, _ := tenantmig.FromContext(ctx)
	_, err := tx.ExecContext(ctx, "INSERT INTO settings VALUES ('greeting', $1)", "Welcome to "+tenant.ID)
	return err
}

func dropGreeting(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, "DELETE FROM settings WHERE name = 'greeting'")
	return err
}

func main() {
	config := tenantmig.Config{
		DatabaseURL: os.Getenv("DATABASE_URL"),
		Migrations:  files,
		GoMigrations: []*goose.Migration{
			goose.NewGoMigration(2, &goose.GoFunc{RunTx: addGreeting}, &goose.GoFunc{RunTx: dropGreeting}),
		},
	}
	if len(os.Args) > 1 && os.Args[1] == "tenantmig" {
		os.Exit(cli.Main(config, os.Args[2:]))
	}
	log.Fatal(serve(context.Background(), config))
}

func serve(ctx context.Context, config tenantmig.Config) error {
	m, err := tenantmig.Open(ctx, config)
	if err != nil {
		return err
	}
	defer m.Close()
	go func() { log.Print(m.Run(ctx)) }()
	greet := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var greeting string
		err := m.DB().QueryRow(r.Context(), "SELECT value FROM settings WHERE name = 'greeting'").Scan(&greeting)
		if err != nil {
			http.Error(w, "no greeting", http.StatusInternalServerError)
			return
		}
		fmt.Fprintln(w, greeting)
	})
	return http.ListenAndServe("127.0.0.1:8080", m.Middleware(greet))
}
