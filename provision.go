package tenantmig

import (
	"context"
	"fmt"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// unbuilt reports a row of the library's making that has never held a
// migration. Only for such a row is a missing schema or database created: for
// any other, that would hide the loss of its data.
func unbuilt(row *registry.Row) bool { return row.Fresh && row.Set.Empty() }

// openSession connects to the row's database, and creates a dedicated one that is yet to be built.
func (m *Migrator) openSession(ctx context.Context, row *registry.Row) (*engine.Session, error) {
	session, err := m.engine.Open(ctx, row.Place)
	if !sqlstate.Is(err, sqlstate.InvalidCatalogName) || row.Database == "" {
		return session, err
	}
	if !unbuilt(row) {
		return nil, m.failUnclaimed(ctx, row, fmt.Errorf("database %q is missing; restore it and run `tenantmig repair`, or delete the tenant", row.Database))
	}
	err = m.withSession(ctx, cluster.Place{Server: row.Server}, func(session *engine.Session) error {
		// A deletion takes this lock too, so no database appears after its tenant has gone.
		if err := schemaLock(row.Schema).take(ctx, session); err != nil {
			return err
		}
		if now, err := m.registry.Get(ctx, row.ID); err != nil || now.Version != row.Version || now.Serial != row.Serial {
			return errStale
		}
		return session.CreateDatabase(ctx, row.Database)
	})
	switch {
	case err == nil, sqlstate.Is(err, sqlstate.DuplicateDatabase):
		return m.engine.Open(ctx, row.Place)
	case mayPass(err):
		return nil, err
	}
	return nil, m.failUnclaimed(ctx, row, fmt.Errorf("create database %q (the role needs CREATEDB): %w", row.Database, err))
}

// failUnclaimed marks Failed a row whose lock cannot be had, as its database is not there.
func (m *Migrator) failUnclaimed(ctx context.Context, row *registry.Row, cause error) error {
	row.Failure = describe(cause)
	end := registry.Ending{Outcome: registry.Failed, Failure: row.Failure, Key: goal{}.blame(m.plan, row.Set)}
	if err := m.registry.Release(ctx, row, end); err != nil {
		return err
	}
	m.emit(Event{Kind: EventFailed, Tenant: row.ID, Err: (*MigrationError)(row.Failure)})
	return failed(row)
}

// build makes a claimed row's history tables and, if it is unbuilt, its schema
// and role. It is one transaction, and does no harm when repeated.
func (m *Migrator) build(ctx context.Context, session *engine.Session, row *registry.Row) error {
	var statements []sqltext.Statement
	add := func(sql string) { statements = append(statements, sqltext.Stmt(sql)) }
	schema, role := sqltext.Ident(row.Schema), sqltext.Ident(row.Role)
	if unbuilt(row) {
		add("CREATE SCHEMA IF NOT EXISTS " + schema)
	}
	if unbuilt(row) && row.Role != "" {
		// The role cannot log in, so there is no secret to store. Queries switch to it.
		add(do("BEGIN CREATE ROLE " + role + " NOLOGIN; GRANT " + role + " TO SESSION_USER; EXCEPTION WHEN duplicate_object THEN END").SQL)
		add("GRANT USAGE ON SCHEMA " + schema + " TO " + role)
		tables := "SELECT, INSERT, UPDATE, DELETE"
		if row.Isolation != registry.SharedTables {
			tables += ", TRUNCATE" // which ignores row-level security
		}
		add("ALTER DEFAULT PRIVILEGES IN SCHEMA " + schema + " GRANT " + tables + " ON TABLES TO " + role)
		add("ALTER DEFAULT PRIVILEGES IN SCHEMA " + schema + " GRANT ALL ON SEQUENCES TO " + role)
	}
	if unbuilt(row) && row.Database != "" {
		add("REVOKE ALL ON DATABASE " + sqltext.Ident(row.Database) + " FROM PUBLIC")
		add("GRANT CONNECT, TEMPORARY ON DATABASE " + sqltext.Ident(row.Database) + " TO " + role)
		add("GRANT CREATE ON SCHEMA " + schema + " TO " + role)
	}
	for _, track := range row.Set.Tracks() {
		statements = append(append(statements, engine.CreateHistory(row.Schema, track)...), protectHistory(row, track)...)
	}
	if unbuilt(row) && row.Database != "" {
		statements = append(statements, copySettings(session.Server.Control().Config().ConnConfig.Database))
	}
	_, err := session.Send(ctx, statements...)
	if sqlstate.Is(err, sqlstate.InsufficientPrivilege) {
		return fmt.Errorf("the role needs CREATE on the database, and CREATEROLE for tenants with roles: %w", err)
	}
	return err
}

// copySettings gives the session's database those settings of another, such as
// its time zone, that an owner may make.
func copySettings(from string) sqltext.Statement {
	return do(sqltext.Stmt(`DECLARE s record; BEGIN
		FOR s IN SELECT split_part(c, '=', 1) AS name, substr(c, strpos(c, '=') + 1) AS value FROM pg_catalog.pg_db_role_setting, unnest(setconfig) c
			WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = coalesce(nullif($1, ''), session_user))
				AND setrole IN (0, to_regrole(quote_ident(session_user))::oid) ORDER BY setrole LOOP
			BEGIN
				PERFORM set_config(s.name, s.value, true);
				EXECUTE format('ALTER DATABASE %I SET %s FROM CURRENT', current_database(), s.name);
			EXCEPTION WHEN insufficient_privilege THEN END;
		END LOOP; END`, from).SQL)
}

// handOver makes the role of a dedicated database the owner of its tables, so that
// a tenant that graduates can still add partitions and refresh views.
func handOver(row *registry.Row) []sqltext.Statement {
	if row.Database == "" {
		return nil
	}
	// Sequences come last: one that belongs to a table can only follow it.
	return []sqltext.Statement{do(sqltext.Stmt(`DECLARE r record; BEGIN
		FOR r IN SELECT oid FROM pg_catalog.pg_class WHERE oid = ANY (`+inspect.Relations+`) AND relkind IN ('r', 'p', 'v', 'm', 'S')
			AND relowner <> $2::regrole AND relname !~ '^goose_db_version' ORDER BY relkind = 'S' LOOP
			EXECUTE format('ALTER TABLE %s OWNER TO %s', r.oid::regclass, $2);
		END LOOP; END`, sqltext.Ident(row.Schema), sqltext.Ident(row.Role)).SQL)}
}

func do(body string) sqltext.Statement { return sqltext.Stmt("DO " + sqltext.Literal(body)) }

// protectHistory keeps a tenant's role from rewriting its history.
func protectHistory(row *registry.Row, track string) []sqltext.Statement {
	if row.Role == "" {
		return nil
	}
	return []sqltext.Statement{sqltext.Stmt("REVOKE INSERT, UPDATE, DELETE, TRUNCATE ON " + sqltext.Ident(row.Schema, source.HistoryTable(track)) + " FROM " + sqltext.Ident(row.Role))}
}
