// Package ecosystem tests tenantmig with sqlc, GORM, ent, bun, Connect and gin.
// It is a module of its own, so that users of the library inherit none of them.
package ecosystem
