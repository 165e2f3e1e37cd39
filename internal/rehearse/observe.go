package rehearse

import (
	"context"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// schemaState is a schema at one moment.
type schemaState struct {
	structure inspect.Structure
	// relations holds its tables and indexes by OID.
	relations map[string]relation
	// columns holds the identity of each column of a table, and "" for each of a view, by full name.
	columns map[string]string
}

type relation struct {
	name, file string
	// table is the OID of an index's table, and "" for a table.
	table string
}

// Each of these takes a schema as $1.
const (
	relationsSQL = `
		SELECT oid, relname, relfilenode, NULL
		FROM pg_class
		WHERE relkind IN ('r', 'p') AND oid = ANY (` + inspect.Relations + `)
		UNION ALL
		SELECT oid, relname, relfilenode, indrelid
		FROM pg_index JOIN pg_class ON oid = indexrelid
		WHERE relkind = 'i' AND indrelid = ANY (` + inspect.Relations + `)`
	columnsSQL = `
		SELECT relname || '.' || attname, CASE WHEN relkind IN ('r', 'p') THEN attrelid || '.' || attnum END
		FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
		WHERE attrelid = ANY (` + inspect.Relations + `) AND attnum > 0 AND NOT attisdropped
			AND relkind IN ('r', 'p', 'v', 'm') AND NOT relispartition`
)

// readState reads a schema. Inside a transaction, it leaves the settings as they were.
func readState(
	ctx context.Context, session *engine.Session, schema string, shared []string,
) (s schemaState, err error) {
	if session.PgConn().TxStatus() == 'T' {
		if _, err := session.Send(ctx, sqltext.Stmt("SAVEPOINT look")); err != nil {
			return s, err
		}
		defer func() { _, _ = session.Send(ctx, sqltext.Stmt("ROLLBACK TO look"), sqltext.Stmt("RELEASE look")) }()
	}
	if s.structure, err = inspect.Read(ctx, session.Pgx(), schema, shared); err != nil {
		return s, err
	}
	s.structure = s.structure.Designed()
	quoted := sqltext.Ident(schema)
	replies, err := session.Send(ctx, sqltext.Stmt(relationsSQL, quoted), sqltext.Stmt(columnsSQL, quoted))
	if err != nil {
		return s, err
	}
	relations, columns := replies[0], replies[1]
	s.columns = map[string]string{}
	for _, row := range columns {
		name, identity := row[0], row[1]
		s.columns[name] = identity
	}
	s.relations = map[string]relation{}
	for _, row := range relations {
		oid := row[0]
		s.relations[oid] = relation{name: row[1], file: row[2], table: row[3]}
	}
	return s, nil
}
