package registry

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/source"
)

// The values of a row's state. Available is NULL in the table.
const (
	Available = ""
	Pending   = "Pending"
	Migrating = "Migrating"
	Failed    = "Failed"
)

// The values of a row's status. The last four mark the library's own schemas.
const (
	Active    = "active"
	Suspended = "suspended"
	Deleting  = "deleting"
	System    = "system"
	Spare     = "spare"
	Staging   = "staging"
	Kept      = "kept"
)

// The values of a row's isolation.
const (
	OwnSchema    = "schema"
	OwnDatabase  = "database"
	SharedTables = "shared"
)

// The IDs of the two system rows.
const (
	GlobalID = " global migrations"
	SharedID = " shared tables"
)

// ErrNotFound reports an ID that is not in the registry.
var ErrNotFound = errors.New("no such tenant")

// Row is a row of the tenant table. The migration file explains the columns.
type Row struct {
	ID, Schema, State, Status, Plan, Isolation, Role string
	cluster.Place
	SchemaVersion, Version, Serial      int64
	Wave, Retries                       int
	Fresh, Tidy, Paused, Moving, Fenced bool
	CreatedAt, ClaimedAt                time.Time
	ClaimedBy                           string
	BlockedBy                           []int32
	Failure                             *Failure
	FailedKeys                          []string
	// RetryIn is what remains of the pause after a transient error.
	RetryIn time.Duration

	Set source.Set
	// Host is the row of the shared schema, for a tenant in shared tables.
	Host *Row

	setID  int64
	hostID string
}

// Failure is a row's last error. It is stored as JSON.
type Failure struct {
	File      string `json:"file,omitempty"`
	Line      int    `json:"line,omitempty"`
	Number    int    `json:"number,omitempty"`
	Statement string `json:"statement,omitempty"`
	SQLState  string `json:"sqlstate,omitempty"`
	Message   string `json:"message"`
}

// Unit returns the row whose schema holds the tenant's data, and migrates.
func (r *Row) Unit() *Row {
	if r.Host != nil {
		return r.Host
	}
	return r
}

// IsTenant reports whether the row is a tenant's rather than the library's own.
func (r *Row) IsTenant() bool { return r.ID[0] != ' ' }

const rowColumns = `t.id, t.schema_name, coalesce(t.state, ''), t.status, t.plan, t.isolation, t.role_name, t.server, t.database,
	t.schema_version, t.version, t.serial, t.wave, t.retries, t.fresh, t.tidy, t.paused, t.moving, t.fenced,
	t.created_at, coalesce(t.claimed_at, t.created_at), coalesce(t.claimed_by, ''), t.blocked_by, t.failure, t.failed_keys,
	greatest(t.retry_at - now(), '0'), coalesce(t.set_id, 0), coalesce(t.host_id, '')`

func scanRow(row pgx.CollectableRow) (*Row, error) {
	var t Row
	return &t, row.Scan(&t.ID, &t.Schema, &t.State, &t.Status, &t.Plan, &t.Isolation, &t.Role, &t.Server, &t.Database,
		&t.SchemaVersion, &t.Version, &t.Serial, &t.Wave, &t.Retries, &t.Fresh, &t.Tidy, &t.Paused, &t.Moving, &t.Fenced,
		&t.CreatedAt, &t.ClaimedAt, &t.ClaimedBy, &t.BlockedBy, &t.Failure, &t.FailedKeys, &t.RetryIn, &t.setID, &t.hostID)
}

// rows runs a query that yields rowColumns, and fills in sets and hosts.
func (r *Registry) rows(ctx context.Context, sql string, args ...any) ([]*Row, error) {
	rows, err := list(ctx, r, r.pool, scanRow, sql, args...)
	if err != nil {
		return nil, err
	}
	var host *Row
	for _, row := range rows {
		if row.Set, err = r.set(ctx, row.setID); err != nil {
			return nil, err
		}
		if row.hostID != "" && (host == nil || host.ID != row.hostID) {
			if host, err = r.Get(ctx, row.hostID); err != nil {
				return nil, err
			}
		}
		if row.hostID != "" {
			row.Host = host
		}
	}
	return rows, nil
}

func (r *Registry) row(ctx context.Context, sql string, args ...any) (*Row, error) {
	rows, err := r.rows(ctx, sql, args...)
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return nil, ErrNotFound
	}
	return rows[0], nil
}

// Get returns one row, or ErrNotFound. Requests wait for it, so it is prepared.
func (r *Registry) Get(ctx context.Context, id string) (*Row, error) {
	return r.row(ctx, "SELECT "+rowColumns+" FROM @.tenant t WHERE id = $1", pgx.QueryExecModeCacheStatement, id)
}

// Filter selects tenants. Its zero fields select all.
type Filter struct {
	After, Contains, Status, State string
	Limit                          int
}

// Tenants returns a page of tenants in the order of their IDs.
func (r *Registry) Tenants(ctx context.Context, f Filter) ([]*Row, error) {
	return r.rows(ctx, "SELECT "+rowColumns+` FROM @.tenant t
		WHERE id > $1 AND left(id, 1) <> ' ' AND ($2 = '' OR strpos(lower(id), lower($2)) > 0) AND $3 IN ('', status)
			AND ($4 = '' OR $4 = coalesce(CASE WHEN host_id IS NULL THEN state ELSE (SELECT state FROM @.tenant WHERE id = t.host_id) END, 'Ready'))
		ORDER BY id LIMIT $5`, f.After, f.Contains, f.Status, f.State, f.Limit)
}

// Units calls visit with each page of the rows that have a schema of their own.
func (r *Registry) Units(ctx context.Context, visit func([]*Row) error) error {
	for after := ""; ; {
		rows, err := r.rows(ctx, "SELECT "+rowColumns+` FROM @.tenant t
			WHERE id > $1 AND host_id IS NULL AND status IN ('active', 'suspended', 'system', 'spare') ORDER BY id LIMIT 1000`, after)
		if err != nil || len(rows) == 0 {
			return err
		}
		after = rows[len(rows)-1].ID
		if err := visit(rows); err != nil {
			return err
		}
	}
}

// WithStatus returns the rows in one of the statuses that few rows have.
func (r *Registry) WithStatus(ctx context.Context, status string) ([]*Row, error) {
	return r.rows(ctx, "SELECT "+rowColumns+" FROM @.tenant t WHERE status NOT IN ('active', 'suspended') AND status = $1 ORDER BY serial", status)
}
