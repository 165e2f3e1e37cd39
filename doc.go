// Package tenantmig keeps every tenant's PostgreSQL schema migrated, from
// inside the service that uses it. A tenant is migrated when its first request
// arrives, or in the background, exactly once, however many instances run or die.
//
// Call [Open], wrap the HTTP handler in [Migrator.Middleware], start
// [Migrator.Run], and query through [Migrator.DB]. The library does not
// authenticate: put it behind whatever proves that a caller belongs to a tenant.
//
// # How one tenant is migrated
//
// PostgreSQL is the only coordinator. Each schema has a stock goose history
// table, which is the truth, and the registry (global.tenant) indexes those.
//
//  1. Dedup. Callers in one process share one flight, detached from their contexts.
//  2. Lock. A dedicated connection tries the schema's session advisory lock.
//  3. Claim. The registry row becomes Migrating if its version is the one that
//     was read. The lock comes first, so whoever holds it and finds Migrating
//     knows that the claimant is dead, and takes over.
//  4. Run. goose applies each missing file, which commits together with its history
//     row and the registry row, and only while the claim's version stands.
//  5. Release. The state is cleared, and the connection is reset and unlocked.
//
// The lock ends with its session, and the server ends a session that falls
// silent, so a holder that dies or freezes loses the tenant unaided.
package tenantmig
