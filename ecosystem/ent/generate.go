// Package ent is what ent generates from the schema folder, at the version in go.mod.
package ent

//go:generate go run entc.go
