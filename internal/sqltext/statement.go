package sqltext

import "github.com/jackc/pgx/v5/pgconn"

// Statement is SQL with its parameters in text form. Packages hand these to
// each other so that several statements can share a round trip.
type Statement struct {
	SQL  string
	Args []string
}

// Stmt makes a Statement.
func Stmt(sql string, args ...string) Statement { return Statement{SQL: sql, Args: args} }

// Batch puts statements into one round trip.
func Batch(statements []Statement) *pgconn.Batch {
	batch := &pgconn.Batch{}
	for _, statement := range statements {
		var args [][]byte
		for _, arg := range statement.Args {
			args = append(args, append([]byte{}, arg...))
		}
		batch.ExecParams(statement.SQL, args, nil, nil, nil)
	}
	return batch
}
