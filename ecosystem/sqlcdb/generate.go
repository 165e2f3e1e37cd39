// Package sqlcdb is what sqlc generates from queries.sql and the migrations.
package sqlcdb

//go:generate env CGO_ENABLED=0 go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate
