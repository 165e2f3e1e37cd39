package recovery

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/owner"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/task"
)

const (
	// searchEvery is how often the fleet looks for what older builds left without a mark, with no other cause.
	searchEvery = 5 * time.Minute
	// watchEvery is how often an instance asks whether that is due, and retryEvery how often while a server is away.
	watchEvery = time.Minute
	retryEvery = 2 * time.Second
	leastPause = 250 * time.Millisecond
)

// Start sweeps from now on, whenever a server has changed or a row is suspect.
func (g *Guard) Start() {
	g.watching.Store(true)
	g.Life.Go(func() { g.watch(g.Life.Open) })
}

func (g *Guard) watch(ctx context.Context) {
	_ = task.Sleep(ctx, leastPause) // a command that ends at once has no use for it
	for ctx.Err() == nil {
		woken, start := g.wake.Next(), time.Now()
		complete, err := g.sweep(ctx)
		if err != nil && ctx.Err() == nil && !errs.Retryable(err) {
			g.Logger.Warn("tenantmig: could not compare the registry with the data; trying again", "error", err)
		}
		wait := watchEvery
		if err != nil || !complete {
			wait = retryEvery
		}
		// However often it is woken, it works for a fifth of the time at most.
		_ = task.Sleep(ctx, max(leastPause, 4*min(time.Since(start), 15*time.Second)))
		_ = task.SleepOrWake(ctx, task.Jitter(wait, wait/4), woken)
	}
}

// Sweep returns once every history has been compared with the registry since
// its server last changed, by this process or another. It passes by servers that are down.
func (g *Guard) Sweep(ctx context.Context) error {
	for {
		_, err := g.sweep(ctx)
		if !errors.Is(err, errs.ErrBusy) {
			return err
		}
		if err := task.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

// due is which servers' tenants have not been checked since they, or the registry, last changed.
type due struct {
	// incarnations holds what to record for each server that answers.
	incarnations map[string]string
	changed      []string
	// routine is set if the last search is old.
	routine  bool
	readOnly bool
}

func (g *Guard) findDue(ctx context.Context) (due, error) {
	d := due{incarnations: map[string]string{}}
	origin, err := g.Registry.Origin(ctx)
	if err != nil {
		return d, err
	}
	recorded, err := g.Registry.Servers(ctx)
	if err != nil {
		return d, err
	}
	d.routine = recorded[cluster.HomeServer].Age > searchEvery
	d.readOnly = origin.ReadOnly
	var mu sync.Mutex
	g.eachServer(ctx, func(ctx context.Context, server *cluster.Server) {
		ctx, cancel := context.WithTimeout(ctx, answerWithin)
		defer cancel()
		name := server.Name()
		var incarnation string
		if g.Cluster.Check(ctx, name) != nil ||
			server.Control().QueryRow(ctx, "SELECT "+cluster.IncarnationSQL).Scan(&incarnation) != nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		d.incarnations[name] = incarnations(incarnation, origin)
		if recorded[name].Checked != d.incarnations[name] {
			d.changed = append(d.changed, name)
		}
	})
	return d, nil
}

// incarnations changes whenever a server, or the registry's, may have lost commits.
func incarnations(ofServer string, origin registry.Origin) string {
	return ofServer + " " + origin.Incarnation
}

// sweep does what is due, and reports whether every server could be checked.
func (g *Guard) sweep(ctx context.Context) (complete bool, err error) {
	if err := g.Ready(ctx); err != nil {
		return false, err
	}
	d, err := g.findDue(ctx)
	if err != nil || d.readOnly {
		return false, err
	}
	complete = len(d.incarnations) == len(g.Cluster.Names())
	suspects := map[string]bool{}
	for id := range g.suspects.Range {
		suspects[id.(string)] = true
	}
	if len(d.changed) == 0 && len(suspects) == 0 && !d.routine {
		return complete, nil
	}
	err = g.Core.WhileSweeping(ctx, func(ctx context.Context) error {
		for id := range suspects {
			g.suspects.Delete(id)
		}
		finished, err := g.check(ctx, d, suspects)
		if err != nil || !finished {
			complete = false
			for id := range suspects {
				g.suspects.Store(id, nil)
			}
		}
		return err
	})
	return complete, err
}

// check searches the servers, and inspects the rows of those that have changed.
func (g *Guard) check(ctx context.Context, d due, suspects map[string]bool) (finished bool, err error) {
	if err := g.RecordServers(ctx); err != nil {
		return false, err
	}
	result, err := g.locate(ctx, search{thorough: len(d.changed) > 0, suspects: suspects})
	if err != nil {
		return false, err
	}
	rows := result.due
	if len(d.changed) > 0 {
		if rows, err = g.rowsOn(ctx, d.changed, result.due); err != nil {
			return false, err
		}
	}
	unreached := g.inspectAll(ctx, rows, func(row *registry.Row) error {
		seen, err := g.Owners.Verify(ctx, row)
		foundAgain := row.Mismatched() && seen.HistoryErr == nil
		if err != nil || !seen.Contradicts(row) && !foundAgain {
			return cmp.Or(seen.Doubt, err)
		}
		return g.Correct(ctx, row, seen)
	})
	if result.unfinished || ctx.Err() != nil {
		return false, ctx.Err()
	}
	finished = true
	for name, both := range d.incarnations {
		if unreached[name] || !slices.Contains(result.searched, name) {
			finished = false
		} else if err := g.Registry.SetChecked(ctx, name, both); err != nil {
			return false, err
		}
	}
	return finished, nil
}

// rowsOn returns the served rows of the given servers, and those of also that are elsewhere.
func (g *Guard) rowsOn(ctx context.Context, servers []string, also []*registry.Row) ([]*registry.Row, error) {
	rows, err := g.Registry.WithOwnData(ctx)
	here := func(row *registry.Row) bool { return slices.Contains(servers, row.Server) }
	rows = slices.DeleteFunc(rows, func(row *registry.Row) bool { return !here(row) || !row.IsUnit() })
	return append(rows, slices.DeleteFunc(also, here)...), err
}

// inspectAll calls f for each row that should have a schema, two at a time, and
// returns the servers on which it has to be called again.
func (g *Guard) inspectAll(ctx context.Context, rows []*registry.Row, f func(*registry.Row) error) map[string]bool {
	var mu sync.Mutex
	unreached := map[string]bool{}
	var workers errgroup.Group
	workers.SetLimit(2)
	for _, row := range rows {
		if row.NeedsProvisioning() || ctx.Err() != nil {
			continue
		}
		workers.Go(func() error {
			// A row that changed meanwhile was claimed, and a claim reads the history too.
			if err := f(row); engine.Transient(err) {
				mu.Lock()
				defer mu.Unlock()
				unreached[row.Server] = true
			}
			return nil
		})
	}
	_ = workers.Wait()
	return unreached
}

// Correct makes the registry say what a history that contradicts it does.
// It is errs.ErrStale if the row is claimed, or has changed since it was read.
func (g *Guard) Correct(ctx context.Context, row *registry.Row, seen owner.Sight) error {
	if seen.Doubt != nil {
		return seen.Doubt
	}
	if err := g.Registry.RecordSet(ctx, g.Plan, seen.Set); err != nil {
		return err
	}
	if err := g.Registry.Correct(ctx, row, seen.Set); err != nil {
		return err
	}
	g.OnMended(row.ID, seen.Set.Version(), "")
	return nil
}
