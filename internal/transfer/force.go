package transfer

import (
	"context"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// forcedSQL selects, of the tables in an SQL array of OIDs, those whose policies bind their
// owner. Each row has the statement that lifts that and the one that restores it, and the OID.
// Snapshots store the second, so its spelling and order must stay.
func forcedSQL(oids string) string {
	return `
		SELECT format('ALTER TABLE %s.%I NO FORCE ROW LEVEL SECURITY', relnamespace::regnamespace, relname),
			format('ALTER TABLE %s.%I FORCE ROW LEVEL SECURITY', relnamespace::regnamespace, relname),
			oid
		FROM pg_class
		WHERE relforcerowsecurity AND oid = ANY (` + oids + `)
		ORDER BY relname`
}

// ForcedIn finds the tables of a schema that have FORCE ROW LEVEL SECURITY. Its reply is for LiftAndRestore.
func ForcedIn(schema string) sqltext.Statement {
	return sqltext.Stmt(forcedSQL(inspect.Relations), sqltext.Ident(schema))
}

// forcedAmong is ForcedIn for a list of tables, named as SQL.
func forcedAmong(tables []string) sqltext.Statement {
	return sqltext.Stmt(forcedSQL("$1::regclass[]"), sqltext.Array(tables))
}

// whileLifting runs a transaction that lifts the policies of some tables, which locks them for all.
func whileLifting(
	ctx context.Context, s *engine.Session, tables []string, try func(lift, restore []sqltext.Statement) error,
) error {
	replies, err := s.Send(ctx, forcedAmong(tables))
	if err != nil {
		return err
	}
	if len(replies[0]) == 0 {
		return try(nil, nil)
	}
	lift, restore := LiftAndRestore(replies[0])
	return exclusively(ctx, s, valuesIn(replies[0], 2), func(limit sqltext.Statement) error {
		return try(append([]sqltext.Statement{limit}, lift...), restore)
	})
}

// LiftAndRestore reads rows of two statements: one sets something aside, and one puts it back.
func LiftAndRestore(rows engine.Reply) (lift, restore []sqltext.Statement) {
	return statementsIn(rows, 0), statementsIn(rows, 1)
}

// statementsIn returns a column of a reply as statements.
func statementsIn(rows engine.Reply, column int) []sqltext.Statement {
	statements := make([]sqltext.Statement, len(rows))
	for i, row := range rows {
		statements[i].SQL = row[column]
	}
	return statements
}
