// Quickstart is a whole service whose tenants each have their own schema.
package main

import (
	"context"
	"embed"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/tenantmig/tenantmig"
)

//go:embed migrations
var files embed.FS

func main() {
	ctx := context.Background()
	m, err := tenantmig.Open(ctx, tenantmig.Config{DatabaseURL: os.Getenv("DATABASE_URL"), Migrations: files})
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	go func() { log.Print(m.Run(ctx)) }() // migrates the tenants that no request does

	if _, err := m.Tenants().Create(ctx, "acme", tenantmig.CreateOptions{Exclusive: true}); err != nil {
		log.Print(err) // ErrExists from the second run on: a sign-up must not join another's tenant
	}
	visit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int // the query runs in the schema of the tenant in X-Tenant-ID
		if err := m.DB().QueryRow(r.Context(), "INSERT INTO visits DEFAULT VALUES RETURNING id").Scan(&id); err != nil {
			http.Error(w, "could not record the visit", http.StatusInternalServerError)
			return
		}
		fmt.Fprintln(w, "visit", id)
	})
	log.Print(http.ListenAndServe("127.0.0.1:8080", m.Middleware(visit)))
}
