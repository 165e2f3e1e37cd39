package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// Delete removes a tenant and all its data, for good. It refuses if anything
// outside the tenant depends on what it would drop. Once it has begun the
// tenant is not found, and if it is cut off, Run or a second Delete finishes it.
func (t Tenants) Delete(ctx context.Context, id string) error {
	row, err := t.m.get(ctx, id)
	if err != nil {
		return err
	}
	if err := t.m.life.do(ctx, func(ctx context.Context) error { return t.m.delete(ctx, row) }); err != nil {
		return tenantError(id, err)
	}
	return nil
}

// alone runs f as the only move or deletion of a tenant, with the row read anew.
func (m *Migrator) alone(ctx context.Context, row *registry.Row, f func(context.Context) error) error {
	if err := m.presence.start(ctx, nil); err != nil {
		return err
	}
	// Each takes up to three connections, and must not hold one while it waits for another's.
	if err := m.lanes.chores.Acquire(ctx, 1); err != nil {
		return err
	}
	defer m.lanes.chores.Release(1)
	entered := false
	err := m.holding(ctx, lockOf("maintenance", m.config.RegistrySchema+"\x00"+strconv.FormatInt(row.Serial, 10)).try(), func(ctx context.Context) error {
		entered = true
		if err := m.reload(ctx, row, false); err != nil {
			return err
		}
		return f(ctx)
	})
	if !entered && errors.Is(err, errBusy) {
		return fmt.Errorf("%w: it is being moved or deleted", ErrMaintenance)
	}
	return err
}

func (m *Migrator) delete(ctx context.Context, row *registry.Row) error {
	return m.alone(ctx, row, func(ctx context.Context) error {
		if row.Moving {
			return fmt.Errorf("%w: its move was cut off; run `tenantmig move` again first", ErrMaintenance)
		}
		if row.Status != registry.Deleting {
			if err := m.checkDependents(ctx, row); err != nil {
				return err
			}
			if err := m.Tenants().change(row.ID, func() error { return m.registry.BeginDelete(ctx, row) }); err != nil {
				return err
			}
		}
		if err := m.dropKeptSources(ctx, row); err != nil {
			return err
		}
		if err := m.dropAndRemove(ctx, row); err != nil {
			return fmt.Errorf("the deletion has begun, and Run or a second delete will finish it: %w", err)
		}
		return nil
	})
}

// dropAndRemove removes a row once its data has gone.
func (m *Migrator) dropAndRemove(ctx context.Context, row *registry.Row) error {
	m.limiters.Delete(row.Serial)
	return retrying(ctx, func() error {
		if err := m.dropData(ctx, row); err != nil {
			return err
		}
		return m.registry.Remove(ctx, row)
	})
}

// retrying repeats f while its error may pass, for a bounded time.
func retrying(ctx context.Context, f func() error) error {
	for start, tries := time.Now(), 0; ; tries++ {
		err := f()
		if err == nil || !worthWaiting(err) || time.Since(start) > flightPatience ||
			sleep(ctx, backoff(tries, 20*time.Millisecond, 2*time.Second), nil) != nil {
			return err
		}
	}
}

// checkDependents refuses if removing the row's data would reach beyond the tenant.
func (m *Migrator) checkDependents(ctx context.Context, row *registry.Row) error {
	if unit := row.Unit(); unbuilt(unit) || schemaLost(unit) {
		return m.cluster.Check(ctx, row.Server)
	}
	return m.withSession(ctx, row.Place, func(session *engine.Session) error {
		if err := mustExist(ctx, session, row); err != nil || row.Database != "" {
			return err
		}
		if row.Host != nil {
			return refuseDependents(m.sharedRows(row).Dependents(ctx, session))
		}
		return refuseDependents(inspect.Dependents(ctx, session.Pgx(), row.Schema))
	})
}

// mustExist keeps a wrong URL from passing for work that is already done.
func mustExist(ctx context.Context, session *engine.Session, row *registry.Row) error {
	exists, err := transfer.Exists(ctx, session, row.Schema)
	if err == nil && !exists {
		return refusef("its schema %q is not on server %q; check that server's URL or, if the schema is really gone, run `tenantmig repair` first", row.Schema, row.Server)
	}
	return err
}

func refuseDependents(dependents []string, err error) error {
	if err != nil || len(dependents) == 0 {
		return err
	}
	return refusef("things outside the tenant depend on it, and would be lost with it; drop or change them first: %s", strings.Join(dependents, "; "))
}

func (m *Migrator) sharedRows(row *registry.Row) transfer.SharedRows {
	return transfer.SharedRows{Schema: row.Schema, Shared: m.config.SharedSchemas, Column: m.config.TenantColumn, TenantID: row.ID}
}

// dropData removes what a row names: its rows, or its schema or database and its role.
func (m *Migrator) dropData(ctx context.Context, row *registry.Row) error {
	return m.withSession(ctx, cluster.Place{Server: row.Server}, func(session *engine.Session) error {
		if row.Host != nil {
			if _, err := session.Send(ctx, registry.Drain(row.Serial)); err != nil {
				return err
			}
			return m.sharedRows(row).Delete(ctx, session)
		}
		// A migration that is still running has lost its claim, and ends with its file.
		if err := schemaLock(row.Schema).take(ctx, session); err != nil {
			return err
		}
		var err error
		if row.Database != "" {
			session.Server.Forget(row.Database)
			_, err = session.Send(ctx, sqltext.Stmt("DROP DATABASE IF EXISTS "+sqltext.Ident(row.Database)+" WITH (FORCE)"))
		} else if err = transfer.Fence(ctx, session, row.Schema, fencedName(row), 0); err == nil {
			if err = refuseDependents(inspect.Dependents(ctx, session.Pgx(), fencedName(row))); err == nil {
				err = transfer.DropSchema(ctx, session, fencedName(row))
			}
		}
		if err == nil && row.Role != "" {
			err = transfer.DropRole(ctx, session, row.Role)
		}
		return err
	})
}

// fencedName is what a row's schema is called once queries must no longer find it.
func fencedName(row *registry.Row) string {
	return fmt.Sprintf("tenantmig_fenced_%x", uint64(lockOf("fence", fmt.Sprint(row.Serial, "\x00", row.Schema))))
}

// finishChores takes up the deletions and moves whose process has gone.
func (m *Migrator) finishChores(ctx context.Context) error {
	rows, err := m.registry.Chores(ctx)
	errs := []error{err}
	for _, row := range rows {
		if row.Status == registry.Deleting {
			err = m.delete(ctx, row)
		} else {
			err = m.alone(ctx, row, func(ctx context.Context) error { return m.settleMove(ctx, row) })
		}
		if err != nil && !errors.Is(err, ErrMaintenance) && !errors.Is(err, ErrNotFound) {
			errs = append(errs, tenantError(row.ID, err))
		}
	}
	return errors.Join(errs...)
}
