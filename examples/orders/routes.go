package main

import (
	"encoding/json"
	"errors"
	"log"
	"net/http"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig"
)

type order struct {
	ID       int64  `json:"id"`
	Customer string `json:"customer"`
	SKU      string `json:"sku"`
	Quantity int    `json:"quantity"`
	Cents    int64  `json:"cents"`
	Status   string `json:"status"`
}

const columns = "id, customer, sku, quantity, cents, status"

func routes(m *tenantmig.Migrator) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("PUT /tenants/{id}", func(w http.ResponseWriter, r *http.Request) {
		// Without Exclusive, a second person who chose this ID would join the first.
		tenant, err := m.Tenants().Create(r.Context(), r.PathValue("id"), tenantmig.CreateOptions{Exclusive: true})
		respond(w, tenant, err)
	})
	mux.HandleFunc("GET /orders", func(w http.ResponseWriter, r *http.Request) {
		rows, _ := m.DB().Query(r.Context(), "SELECT "+columns+" FROM orders ORDER BY id DESC LIMIT 100")
		orders, err := pgx.CollectRows(rows, pgx.RowToStructByPos[order])
		respond(w, orders, err)
	})
	mux.HandleFunc("POST /orders", func(w http.ResponseWriter, r *http.Request) {
		var o order
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 4096)).Decode(&o); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		const insert = "INSERT INTO orders (customer, sku, quantity) VALUES ($1, $2, $3) RETURNING " + columns
		rows, _ := m.DB().Query(r.Context(), insert, o.Customer, o.SKU, o.Quantity)
		o, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[order])
		respond(w, o, err)
	})
	return mux
}

func respond[T any](w http.ResponseWriter, value T, err error) {
	pgErr, _ := errors.AsType[*pgconn.PgError](err)
	problem, aboutTenant := tenantmig.ProblemOf(err)
	switch {
	case err == nil:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(value)
	case errors.Is(err, tenantmig.ErrExists):
		http.Error(w, "that name is taken", http.StatusConflict)
	case aboutTenant:
		problem.Write(w)
	case pgErr != nil && pgErr.ConstraintName != "":
		http.Error(w, "unknown product, or a quantity below 1", http.StatusUnprocessableEntity)
	default:
		log.Print(err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	}
}
