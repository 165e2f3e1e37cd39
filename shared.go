package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// joinSharedTables enters a tenant in the shared schema, which the first one
// brings into being. That schema has a row of its own, and migrates like a tenant.
func (m *Migrator) joinSharedTables(ctx context.Context, row *registry.Row) error {
	host := m.newRow(registry.SharedID, "shared", SharedTables)
	host.Status = registry.System
	_, err := m.registry.Insert(ctx, host)
	if err == nil {
		host, err = m.registry.Get(ctx, registry.SharedID)
	}
	if err == nil {
		err = m.complete(ctx, host, goal{lane: requestLane})
	}
	if err != nil {
		return err
	}
	row.Host, row.Schema, row.Role, row.State, row.Fresh = host, host.Schema, "", registry.Available, false
	err = m.withSession(ctx, cluster.Home, func(session *engine.Session) error { return m.sharedRows(row).CheckID(ctx, session) })
	if errors.Is(err, transfer.ErrUnfitID) {
		return fmt.Errorf("%w: %w", ErrInvalidTenant, err)
	}
	if err != nil {
		return err
	}
	_, err = m.registry.Insert(ctx, row)
	return err
}

// checkPolicies refuses shared tables on which row-level security would not bind
// the role that queries run as. It looks again after a migration, and every few seconds.
func (m *Migrator) checkPolicies(ctx context.Context, e *entry) error {
	refusal, err := m.recent.policies.get(ctx, e.set.ID(), 2*time.Second, func(ctx context.Context) (error, error) {
		// The role to judge is that of the query connections.
		conn, err := m.cluster.Query(ctx, cluster.Home)
		if err != nil {
			return nil, err
		}
		defer conn.Release()
		holes, err := inspect.Bypasses(ctx, conn.Conn, e.tenant.Schema, e.role, m.config.TenantColumn)
		if err != nil || len(holes) == 0 {
			return nil, err
		}
		return fmt.Errorf("tenants in shared tables could see each other's rows: %s", strings.Join(holes, "; ")), nil
	})
	if err != nil {
		return err
	}
	return refusal
}
