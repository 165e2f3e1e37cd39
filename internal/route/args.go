package route

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// screen refuses SQL that would leave the tenant's transaction, or leave state
// on the connection for the next tenant. It guards against mistakes, not attacks.
func (l *lease) screen(sql string) error {
	inTx := l.conn.PgConn().TxStatus() != 'I'
	if !strings.Contains(sql, ";") {
		first, _ := sqltext.NewScanner(sql).Next()
		if first.Is("SELECT") || first.Is("INSERT") || first.Is("UPDATE") || first.Is("DELETE") || first.Is("WITH") {
			return nil
		}
	}
	commands, _ := sqltext.Split(sql)
	for _, c := range commands {
		switch {
		case c.Starts("SET", "LOCAL"), c.Starts("SET", "TRANSACTION"), c.Starts("SET", "CONSTRAINTS"), inTx && c.Starts("ROLLBACK") && c.Has("TO"):
		case c.Starts("BEGIN"), c.Starts("START"), c.Starts("COMMIT"), c.Starts("END"), c.Starts("ROLLBACK"), c.Starts("ABORT"):
			return errors.New("tenantmig: start and end transactions with Begin, Commit and Rollback, not in SQL")
		case c.Starts("TRUNCATE") && l.target.Admit != "":
			return errors.New("tenantmig: TRUNCATE ignores row-level security, and would remove every tenant's rows from shared tables; use DELETE")
		case c.Starts("SET"), c.Starts("RESET"), c.Starts("DISCARD"), c.Starts("PREPARE"), c.Starts("DEALLOCATE"), c.Starts("LISTEN"),
			c.Starts("DECLARE") && c.Has("HOLD") && !c.Has("WITHOUT"):
			return fmt.Errorf("tenantmig: this %s would outlive the transaction, on a connection that other tenants use; for a setting, use SET LOCAL after Begin",
				strings.ToUpper(c.Head[0].Text))
		}
	}
	return nil
}

// bind prepares a query for sending. Each argument is encoded as pgx would for
// its parameter's type, but as text and with no type named, so that the server
// finds this tenant's own enums and domains.
func (l *lease) bind(ctx context.Context, sql string, args []any) (string, []any, error) {
options:
	for len(args) > 0 {
		switch option := args[0].(type) {
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
			args = args[1:]
		case pgx.QueryRewriter:
			var err error
			if sql, args, err = option.RewriteQuery(ctx, l.conn.Conn, sql, args[1:]); err != nil {
				return "", nil, fmt.Errorf("rewrite query failed: %w", err)
			}
			break options
		default:
			break options
		}
	}
	if err := l.screen(sql); err != nil || !slices.ContainsFunc(args, needsType) {
		return sql, args, err
	}
	oids, err := l.parameterTypes(ctx, sql)
	if err != nil {
		return "", nil, err
	}
	if len(oids) != len(args) {
		return "", nil, fmt.Errorf("expected %d arguments, got %d", len(oids), len(args))
	}
	encoded := make([]any, len(args))
	for i, arg := range args {
		text, err := l.conn.TypeMap().Encode(oids[i], pgtype.TextFormatCode, arg, []byte{})
		if err != nil {
			return "", nil, fmt.Errorf("failed to encode args[%d]: %w", i, err)
		}
		if text != nil {
			encoded[i] = string(text)
		}
	}
	return sql, encoded, nil
}

// needsType reports whether an argument's text depends on its parameter's type.
func needsType(arg any) bool {
	switch arg.(type) {
	case nil, string, int, int32, int64:
		return false
	}
	return true
}

// typeCache remembers the parameter types of queries, for all connections.
type typeCache struct {
	mu      sync.RWMutex
	entries map[typeKey]typeEntry
}

type typeKey struct {
	shape int64
	sql   string
}

type typeEntry struct {
	oids  []uint32
	place cluster.Place
}

const (
	maxTypeEntries = 4096
	// firstUserOID is where the types begin whose OIDs differ between databases.
	firstUserOID = 16384
)

func (l *lease) parameterTypes(ctx context.Context, sql string) ([]uint32, error) {
	cache, key := &l.router.types, typeKey{l.target.Shape, sql}
	cache.mu.RLock()
	entry, ok := cache.entries[key]
	cache.mu.RUnlock()
	if ok && (entry.place == l.target.Place || !slices.ContainsFunc(entry.oids, func(oid uint32) bool { return oid >= firstUserOID })) {
		return entry.oids, nil
	}
	description, err := l.describe(ctx, sql)
	if err != nil {
		return nil, err
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.entries == nil || len(cache.entries) >= maxTypeEntries {
		cache.entries = map[typeKey]typeEntry{}
	}
	cache.entries[key] = typeEntry{description.ParamOIDs, l.target.Place}
	return description.ParamOIDs, nil
}

func (l *lease) describe(ctx context.Context, sql string) (*pgconn.StatementDescription, error) {
	conn := l.conn.PgConn()
	if conn.TxStatus() != 'I' {
		return conn.Prepare(ctx, "", sql, nil)
	}
	pipeline := conn.StartPipeline(ctx)
	defer pipeline.Close()
	prelude := l.prelude.statements()
	for _, statement := range prelude {
		pipeline.SendQueryParams(statement.SQL, nil, nil, nil, nil)
	}
	pipeline.SendPrepare("", sql, nil)
	if err := pipeline.Sync(); err != nil {
		return nil, turnedAway{err}
	}
	for range prelude {
		result, err := pipeline.GetResults()
		if rows, ok := result.(*pgconn.ResultReader); ok && err == nil {
			_, err = rows.Close()
		}
		if err != nil {
			return nil, turnedAway{err}
		}
	}
	result, err := pipeline.GetResults()
	if err != nil {
		return nil, err
	}
	description, ok := result.(*pgconn.StatementDescription)
	if !ok {
		return nil, fmt.Errorf("the server described a statement with %T", result)
	}
	return description, nil
}
