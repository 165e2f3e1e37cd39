package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Tables is the shared schema at one version. Role is "" if it has none of its own.
type Tables struct {
	Schema, Role string
	SetID        int64
}

func tablesOf(host *registry.Row) Tables {
	return Tables{Schema: host.Schema, Role: host.Role, SetID: host.Set.ID()}
}

const (
	exposed    = "tenants in shared tables could see each other's rows: "
	waiverHint = "; a file can share a table on purpose with `-- +tenantmig allow no-policy TABLE`"
)

// CheckServing refuses shared tables on which row-level security plainly does not bind the role that
// queries run as, and logs any other hole. It looks again after a migration, and every few seconds.
func (a *Auditor) CheckServing(ctx context.Context, t Tables) error {
	refusal, err := a.bypasses.Get(ctx, t.SetID, 2*time.Second, func(ctx context.Context) (refusal, err error) {
		holes, err := a.find(ctx, t, a.bypassesOn)
		if err != nil {
			return nil, err
		}
		if len(holes) > 0 {
			return errors.New(exposed + strings.Join(texts(holes), "; ")), nil
		}
		a.logLeaks(ctx, t)
		return nil, nil
	})
	if err != nil {
		return err
	}
	return refusal
}

// logLeaks looks once a minute, and never holds a request up for long.
func (a *Auditor) logLeaks(ctx context.Context, t Tables) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	leaks, _ := a.leaks.Get(ctx, t.SetID, time.Minute, func(ctx context.Context) ([]string, error) {
		holes, _ := a.find(ctx, t, a.leaksOn) // the status looks too, and reports any error
		return texts(holes), nil
	})
	for _, leak := range leaks {
		a.warn(exposed + leak)
	}
}

// AdmitShared refuses a new tenant in shared tables that would not keep it apart. The
// caller's role may not be the service's, so what depends on that is left to CheckServing.
func (a *Auditor) AdmitShared(ctx context.Context, host *registry.Row) error {
	holes, err := a.find(ctx, tablesOf(host), a.bypassesOn, a.leaksOn)
	holes = slices.DeleteFunc(holes, func(h inspect.Hole) bool { return h.OfRole })
	if err != nil || len(holes) == 0 {
		return err
	}
	if len(holes) == 1 && holes[0].Object == "" {
		return errs.Refusef("the files make no shared tables: %s", holes[0].Text)
	}
	return errs.Refusef("%s%s%s", exposed, strings.Join(texts(holes), "; "), waiverHint)
}

// WatchFile returns the Observe of a job on the shared tables, which fails if the file opens a new hole, or nil.
func (a *Auditor) WatchFile(
	ctx context.Context, session *engine.Session, host *registry.Row, file *source.File,
) (func(context.Context) error, error) {
	// Without tenants, a later file may yet close the hole, and AdmitShared judges the result.
	if used, err := a.Registry.HasMembers(ctx); err != nil || !used {
		return nil, err
	}
	t := tablesOf(host)
	if t.Role == "" {
		err := a.asQueries(ctx, func(conn *pgx.Conn) error {
			return conn.QueryRow(ctx, "SELECT current_user::text", pgx.QueryExecModeExec).Scan(&t.Role)
		})
		if err != nil {
			return nil, err
		}
	}
	searches := []search{a.leaksOn}
	// While a table plainly lacks its policy nobody is served, so a later file may yet give it one.
	// So may a later step of a NO TRANSACTION file.
	if len(a.Plan.Pending(host.Set)) == 1 && !file.Up.NoTransaction {
		searches = append(searches, a.bypassesOn)
	}
	before, err := findOn(ctx, session.Pgx(), t, searches...)
	renames := slices.ContainsFunc(file.Up.Statements, func(s string) bool { return sqltext.Mentions(s, "rename") })
	return func(ctx context.Context) error {
		after, err := findOn(ctx, session.Pgx(), t, append(searches, a.copiesBy(file))...)
		onlyRenamed := renames && len(after) <= len(before)
		opened := slices.DeleteFunc(after, func(h inspect.Hole) bool { return slices.ContainsFunc(before, h.Same) })
		if err != nil || len(opened) == 0 || onlyRenamed {
			return err
		}
		return fmt.Errorf("it was rolled back, as %s%s%s", exposed, strings.Join(texts(opened), "; "), waiverHint)
	}, err
}

// copiesBy finds the open tables that a file, which sees every tenant's rows, has filled from protected ones.
func (a *Auditor) copiesBy(file *source.File) search {
	return func(ctx context.Context, conn *pgx.Conn, t Tables) (holes []inspect.Hole, err error) {
		secured, open, err := inspect.Tables(ctx, conn, t.Schema)
		for _, to := range open {
			if i := slices.IndexFunc(secured, func(from string) bool { return file.Copies(from, to) }); i >= 0 {
				text := fmt.Sprintf("table %s has rows of %s and no policy, so give it one, or drop it", to, secured[i])
				holes = append(holes, inspect.Hole{Object: to, Text: text})
			}
		}
		return a.unwaived(holes, err)
	}
}

func (a *Auditor) sharedProblems(ctx context.Context) ([]registry.Notice, error) {
	host, err := a.Registry.Get(ctx, registry.SharedID)
	if err != nil || host.NeedsProvisioning() {
		return nil, errs.Ignore(err, errs.ErrNotFound)
	}
	used, err := a.Registry.HasMembers(ctx)
	if err != nil || !used {
		return nil, err
	}
	// A migration may have the tables locked.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	holes, err := a.find(ctx, tablesOf(host), a.bypassesOn, a.leaksOn)
	if err != nil {
		return []registry.Notice{{Name: "shared tables", Reason: "could not judge the policies: " + err.Error()}}, nil
	}
	var notices []registry.Notice
	for _, hole := range holes {
		// A superuser who asks is seldom the role that serves.
		if hole.Object != "" || !hole.OfRole {
			notices = append(notices, registry.Notice{Name: "shared tables", Reason: hole.Text})
		}
	}
	return notices, nil
}

type search func(context.Context, *pgx.Conn, Tables) ([]inspect.Hole, error)

// find judges for the role of the query connections.
func (a *Auditor) find(ctx context.Context, t Tables, searches ...search) (holes []inspect.Hole, err error) {
	err = a.asQueries(ctx, func(conn *pgx.Conn) (err error) {
		holes, err = findOn(ctx, conn, t, searches...)
		return err
	})
	return holes, err
}

func findOn(ctx context.Context, conn *pgx.Conn, t Tables, searches ...search) (holes []inspect.Hole, err error) {
	for _, look := range searches {
		found, err := look(ctx, conn, t)
		if err != nil {
			return nil, err
		}
		holes = append(holes, found...)
	}
	return holes, nil
}

func (a *Auditor) asQueries(ctx context.Context, f func(*pgx.Conn) error) error {
	conn, err := a.Cluster.Query(ctx, cluster.Home)
	if err != nil {
		return err
	}
	defer conn.Release()
	return f(conn.Conn)
}

func (a *Auditor) bypassesOn(ctx context.Context, conn *pgx.Conn, t Tables) ([]inspect.Hole, error) {
	return a.unwaived(inspect.Bypasses(ctx, conn, t.Schema, t.Role, a.Layout.TenantColumn))
}

func (a *Auditor) leaksOn(ctx context.Context, conn *pgx.Conn, t Tables) ([]inspect.Hole, error) {
	tables := inspect.SharedTables{
		Schema: t.Schema, Column: a.Layout.TenantColumn, Shared: a.Layout.Shared, Role: t.Role,
	}
	return a.unwaived(tables.Leaks(ctx, conn))
}

func (a *Auditor) unwaived(holes []inspect.Hole, err error) ([]inspect.Hole, error) {
	waived := func(h inspect.Hole) bool { return a.Plan != nil && a.Plan.Shares(h.Object, h.Policy) }
	return slices.DeleteFunc(holes, waived), err
}

func texts(holes []inspect.Hole) []string {
	all := make([]string, len(holes))
	for i, hole := range holes {
		all[i] = hole.Text
	}
	return all
}
