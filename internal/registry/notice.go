package registry

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/errs"
)

// Notice is something that status has to say about a tenant or a schema on a server.
type Notice struct {
	Server, Name, Reason string
	// Reserves is set if Name is a tenant that has data but no row. Its notice keeps it from being created anew.
	Reserves bool `db:"-"`
}

// MaxNotices bounds the problems that are read, and those that are stored and reserve nothing.
const MaxNotices = 1000

// SetProblems replaces the problems of the given servers.
func (r *Registry) SetProblems(ctx context.Context, servers []string, problems []Notice) error {
	var on, names, reasons []string
	for i, n := range problems {
		if i >= MaxNotices && !n.Reserves {
			continue
		}
		on = append(on, n.Server)
		names = append(names, n.Name)
		reasons = append(reasons, n.Reason)
	}
	_, err := r.exec(ctx, r.pool, `WITH outdated AS (
			DELETE FROM @.tenant_notice WHERE expires IS NULL AND server = ANY ($1) OR expires < now())
		INSERT INTO @.tenant_notice SELECT * FROM unnest($2::text[], $3::text[], $4::text[])`,
		servers, on, names, reasons)
	return err
}

// Problems returns those that the last checks found.
func (r *Registry) Problems(ctx context.Context) ([]Notice, error) {
	return r.notices(ctx, "expires IS NULL")
}

// Waits returns what moves and deletions are waiting for.
func (r *Registry) Waits(ctx context.Context) ([]Notice, error) {
	return r.notices(ctx, "expires > now()")
}

func (r *Registry) notices(ctx context.Context, condition string) ([]Notice, error) {
	notices, err := list(ctx, r, r.pool, pgx.RowToStructByPos[Notice],
		"SELECT DISTINCT server, name, reason FROM @.tenant_notice WHERE "+condition+
			" ORDER BY name, server, reason LIMIT $1", MaxNotices)
	return notices, errs.Ignore(err, ErrNotInstalled)
}

// SetWait says what the work on a name waits for. That stands for fifteen seconds, or until EndWait.
func (r *Registry) SetWait(ctx context.Context, name, reason string) error {
	_, err := r.exec(ctx, r.pool, `WITH outdated AS (
			DELETE FROM @.tenant_notice WHERE name = $1 AND expires IS NOT NULL)
		INSERT INTO @.tenant_notice VALUES ('', $1, $2, now() + '15s')`, name, reason)
	return err
}

// EndWait undoes SetWait.
func (r *Registry) EndWait(ctx context.Context, name string) error {
	_, err := r.exec(ctx, r.pool, "DELETE FROM @.tenant_notice WHERE name = $1 AND expires IS NOT NULL", name)
	return err
}
