package tenantmig

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// CreateOptions says what kind of tenant to create. The zero value is a schema
// of its own, in the shared database that has fewest.
type CreateOptions struct {
	// Isolation defaults to [OwnSchema].
	Isolation Isolation
	// Server is a name from Config.Servers, or "default".
	Server string
	// Plan chooses an entry in Config.Plans.
	Plan string
	// Canary puts the tenant in [CanaryWave].
	Canary bool
	// Extras names sets from Config.ExtraMigrations.
	Extras []string
}

// Create registers a tenant, builds its schema or takes a spare one, and returns
// once it is migrated. It takes at most one CreateOptions.
//
// It is idempotent: a tenant that exists is returned, unless the options ask for
// another isolation or server. If Create is cut off, the tenant's first request
// or Run finishes it.
func (t Tenants) Create(ctx context.Context, id string, options ...CreateOptions) (Tenant, error) {
	m := t.m
	var o CreateOptions
	if len(options) > 0 {
		o = options[0]
	}
	if err := cmp.Or(checkID(id), m.checkCreate(o, len(options))); err != nil {
		return Tenant{}, err
	}
	row, err := m.register(ctx, id, o)
	m.cache.drop(id)
	switch {
	case err != nil:
	case row.Status == registry.Deleting:
		err = refusef("%w: it is being deleted; finish that with `tenantmig delete`", ErrMaintenance)
	case o.Isolation != "" && string(o.Isolation) != row.Isolation, o.Server != "" && o.Server != row.Server:
		err = refusef("it exists, with isolation %q on server %q; use `tenantmig move` to change that", row.Isolation, row.Server)
	case len(m.plan.Pending(row.Unit().Set)) > 0 && row.Status == registry.Active:
		err = m.complete(ctx, row.Unit(), goal{lane: requestLane})
		m.cache.drop(id)
	}
	if err != nil {
		return Tenant{}, tenantError(id, err)
	}
	for _, name := range o.Extras {
		if !row.Set.HasTrack(name) {
			if err := t.AddExtra(ctx, id, name); err != nil {
				return Tenant{}, err
			}
		}
	}
	return tenantOf(row), nil
}

func (m *Migrator) checkCreate(o CreateOptions, given int) error {
	switch {
	case m.plan == nil:
		return errNoMigrations
	case given > 1:
		return refusef("Create takes one CreateOptions, not %d", given)
	case o.Isolation != "" && o.Isolation != OwnSchema && o.Isolation != OwnDatabase && o.Isolation != SharedTables:
		return refusef("there is no isolation %q; use %s, %s or %s", o.Isolation, OwnSchema, OwnDatabase, SharedTables)
	case o.Isolation == SharedTables && (len(o.Extras) > 0 || o.Canary || cmp.Or(o.Server, cluster.HomeServer) != cluster.HomeServer):
		return refusef("tenants in shared tables live on the default server and migrate as one, so they take no server, wave or extra set")
	}
	_, err := m.cluster.Server(cmp.Or(o.Server, cluster.HomeServer))
	return cmp.Or(err, checkPlanName(o.Plan), m.checkExtras(o.Extras...))
}

// register enters the tenant in the registry unless it is there, and returns its row.
func (m *Migrator) register(ctx context.Context, id string, o CreateOptions) (*registry.Row, error) {
	row := m.newRow(id, id, cmp.Or(o.Isolation, OwnSchema), o.Extras...)
	if row.Plan = o.Plan; o.Canary {
		row.Wave = CanaryWave
	}
	if row.Isolation == registry.OwnSchema {
		taken, err := m.registry.TakeSpare(ctx, row, o.Server, m.cluster.Up(ctx))
		if err == nil {
			m.recent.spareTaken.raise()
		}
		if !errors.Is(err, ErrNotFound) {
			return taken, err
		}
	}
	existing, err := m.registry.Get(ctx, id)
	switch {
	case !errors.Is(err, ErrNotFound):
		return existing, err
	case o.Isolation == SharedTables:
		err = m.joinSharedTables(ctx, row)
	default:
		err = m.place(ctx, row, o.Server, 0)
	}
	if err != nil {
		return nil, err
	}
	return m.registry.Get(ctx, id)
}

// newRow describes a schema that is yet to be built, on the default server.
func (m *Migrator) newRow(id, label string, isolation Isolation, extras ...string) *registry.Row {
	row := &registry.Row{
		ID: id, Schema: newSchemaName(label), Place: cluster.Home, Isolation: string(isolation), Status: registry.Active,
		State: registry.Pending, Fresh: true, Wave: DefaultWave, Set: source.EmptySet(append([]string{source.Common}, extras...)...),
	}
	if isolation == OwnDatabase {
		row.Database = row.Schema
	}
	if isolation == OwnDatabase || m.config.TenantRoles {
		row.Role = row.Schema
	}
	return row
}

// newSchemaName returns a name that needs no quoting and was never used. The
// label is only for people. Since the registry has the name before the schema,
// database or role exists, the name also marks those as the library's own.
func newSchemaName(label string) string {
	words := strings.FieldsFunc(strings.ToLower(label), func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') })
	name := strings.Join(append([]string{"tenant"}, words...), "_")
	return strings.TrimRight(name[:min(len(name), 40)], "_") + "_" + strings.ToLower(rand.Text()[:12])
}

// place enters a row on the named server, or else on the emptiest one that has
// room. If spares is not 0, it does so only while there are fewer spares than that.
func (m *Migrator) place(ctx context.Context, row *registry.Row, server string, spares int) error {
	candidates, limit := []string{server}, 0
	if server == "" {
		candidates = m.cluster.Up(ctx)
		if len(m.config.Servers) > 0 && row.Isolation == registry.OwnSchema {
			limit = m.config.MaxSchemas
		}
	} else if err := m.cluster.Check(ctx, server); err != nil {
		return err
	}
	err := m.registry.Place(ctx, row, candidates, limit, spares)
	if errors.Is(err, registry.ErrFull) {
		return refusef("every shared database that answers holds %d schemas; add a server, raise Config.MaxSchemas, or name a server", limit)
	}
	return err
}
