package recovery

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// Problems returns what status has to say of the servers and the data. It changes nothing.
func (g *Guard) Problems(ctx context.Context) ([]registry.Notice, error) {
	problems, err := g.knownProblems(ctx)
	if err != nil {
		return nil, err
	}
	roles, err := g.missingRoles(ctx)
	// A role cannot be made again while its tenant has another problem.
	troubled := map[string]bool{}
	for _, problem := range problems {
		troubled[problem.Name] = true
	}
	roles = slices.DeleteFunc(roles, func(role registry.Notice) bool { return troubled[role.Name] })
	all := slices.Concat(problems, roles)
	slices.SortFunc(all, compareNotices)
	return append(g.wrongServers(ctx), all[:min(len(all), registry.MaxNotices)]...), err
}

// knownProblems returns those that the last sweep stored. A tool looks for itself if that
// found any, or if there has been none since a server changed, as no instance may be running.
func (g *Guard) knownProblems(ctx context.Context) ([]registry.Notice, error) {
	if g.watching.Load() {
		return g.Registry.Problems(ctx)
	}
	d, err := g.findDue(ctx)
	if err != nil {
		return nil, errs.Ignore(err, registry.ErrNotInstalled)
	}
	if stored, err := g.Registry.Problems(ctx); err != nil || len(d.changed)+len(stored) == 0 {
		return nil, err
	}
	return g.unchecked.Get(ctx, 0, 5*time.Second, func(ctx context.Context) ([]registry.Notice, error) {
		return g.lookForProblems(ctx, d.changed)
	})
}

func (g *Guard) lookForProblems(ctx context.Context, servers []string) ([]registry.Notice, error) {
	if _, err := g.Owners.Identify(ctx); err != nil {
		return nil, err
	}
	result, err := g.locate(ctx, search{dryRun: true})
	if err != nil {
		return nil, err
	}
	const remedy = "; `tenantmig repair`, or a running instance, puts that right"
	problems := slices.Concat(result.Problems, result.Orphans)
	for _, row := range result.Found {
		reason := fmt.Sprintf("its data is in %s/%s, and the registry does not say so", row.Server, row.Schema)
		problems = append(problems, registry.Notice{Server: row.Server, Name: row.ID, Reason: reason + remedy})
	}
	rows, err := g.rowsOn(ctx, servers, nil)
	var mu sync.Mutex
	g.inspectAll(ctx, rows, func(row *registry.Row) error {
		seen, err := g.Owners.Inspect(ctx, row)
		if err != nil || !seen.Exists() || !seen.Set.Lacks(row.Set) || seen.HistoryErr != nil {
			return err
		}
		reason := fmt.Sprintf("its history is at version %d, and the registry says %d",
			seen.Set.Version(), row.SchemaVersion)
		mu.Lock()
		defer mu.Unlock()
		problems = append(problems, registry.Notice{Server: row.Server, Name: row.ID, Reason: reason + remedy})
		return nil
	})
	return problems, err
}

// missingRoles names the tenants whose role does not exist. A restore without roles changes nothing else to go by.
func (g *Guard) missingRoles(ctx context.Context) ([]registry.Notice, error) {
	tenants, err := g.Registry.Roles(ctx)
	if err != nil || len(tenants) == 0 {
		return nil, err
	}
	var mu sync.Mutex
	var missing []registry.Notice
	g.eachServer(ctx, func(ctx context.Context, server *cluster.Server) {
		ctx, cancel := context.WithTimeout(ctx, answerWithin)
		defer cancel()
		var roles map[string]bool
		const sql = "SELECT json_object_agg(rolname, true) FROM pg_roles"
		if g.Cluster.Check(ctx, server.Name()) != nil || server.Control().QueryRow(ctx, sql).Scan(&roles) != nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		for _, t := range tenants {
			if t.Server == server.Name() && !roles[t.Role] {
				reason := owner.MissingRole(t.Role).Error()
				missing = append(missing, registry.Notice{Server: t.Server, Name: t.ID, Reason: reason})
			}
		}
	})
	return missing, nil
}
