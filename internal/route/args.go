package route

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tenantmig/tenantmig/internal/cluster"
)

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
	if err := l.screen(sql); err != nil {
		return sql, args, err
	}
	if !slices.ContainsFunc(args, needsType) {
		return sql, args, nil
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

// validIn reports whether the OIDs name the same types in the given database.
func (e typeEntry) validIn(place cluster.Place) bool {
	isUserType := func(oid uint32) bool { return oid >= firstUserOID }
	return e.place == place || !slices.ContainsFunc(e.oids, isUserType)
}

func (l *lease) parameterTypes(ctx context.Context, sql string) ([]uint32, error) {
	cache := &l.router.types
	key := typeKey{shape: l.target.Shape, sql: sql}
	cache.mu.RLock()
	entry, ok := cache.entries[key]
	cache.mu.RUnlock()
	if ok && entry.validIn(l.target.Place) {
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
	if l.inTransaction() {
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
		return nil, retryable{err}
	}
	for range prelude {
		result, err := pipeline.GetResults()
		if rows, ok := result.(*pgconn.ResultReader); ok && err == nil {
			_, err = rows.Close()
		}
		if err != nil {
			return nil, retryable{err}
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
