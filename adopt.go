package tenantmig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/flyway"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// AdoptOptions says which schemas to adopt, and where their histories are.
type AdoptOptions struct {
	// Schemas is a pattern in the syntax of path.Match, such as "tenant_*".
	Schemas string
	// Server is a name from Config.Servers. The default is "default".
	Server string
	// Table names a goose or Flyway history table. The default is
	// goose_db_version or flyway_schema_history, whichever a schema has.
	Table string
	// Baseline, if not 0, is the version that schemas with no history are taken to have.
	Baseline int64
	// ID maps a schema's name to its tenant's ID. The default is the name itself.
	ID func(schema string) string
	// DryRun changes nothing.
	DryRun bool
}

// Adoption is the result of [Tenants.Adopt].
type Adoption struct {
	Adopted []Tenant `json:"adopted"`
	// Already counts the schemas that were in the registry before.
	Already int       `json:"already"`
	Skipped []Skipped `json:"skipped"`
}

// Adopt registers existing schemas as tenants. It changes none of their data,
// and only adds a goose_db_version table where there is none. It can be repeated.
func (t Tenants) Adopt(ctx context.Context, o AdoptOptions) (Adoption, error) {
	m, result := t.m, Adoption{Adopted: []Tenant{}, Skipped: []Skipped{}}
	o.Server = cmp.Or(o.Server, cluster.HomeServer)
	_, err := path.Match(o.Schemas, "")
	switch {
	case m.plan == nil:
		return result, errNoMigrations
	case o.Schemas == "" || err != nil:
		return result, refusef("%q is not a pattern of schemas; write one such as 'tenant_*'", o.Schemas)
	case o.Baseline != 0 && m.plan.File(source.Common, o.Baseline) == nil:
		return result, refusef("there is no migration with the baseline's version %d", o.Baseline)
	}
	err = m.life.do(ctx, func(ctx context.Context) error {
		if err := m.verifyExtensions(ctx, cluster.Place{Server: o.Server}); err != nil {
			return err
		}
		rows, err := m.candidates(ctx, o, &result)
		for batch := range slices.Chunk(rows, 500) {
			if err == nil {
				err = m.adopt(ctx, o, batch, &result)
			}
		}
		return err
	})
	return result, err
}

// candidates returns a row for each matching schema that is not registered and has a free ID.
func (m *Migrator) candidates(ctx context.Context, o AdoptOptions, result *Adoption) ([]*registry.Row, error) {
	place := cluster.Place{Server: o.Server}
	var names []string
	err := m.withSession(ctx, place, func(session *engine.Session) error {
		replies, err := session.Send(ctx, sqltext.Stmt(`SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|tenantmig_(fenced|scratch)_)'
			AND nspname <> ALL ($1::name[]) ORDER BY 1`, sqltext.Array(append([]string{"information_schema", m.config.RegistrySchema}, m.config.SharedSchemas...))))
		if err == nil {
			names = slices.Concat(replies[0]...)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	owners, err := m.registry.Owners(ctx, o.Server)
	if err = ignore(err, registry.ErrNotInstalled); err != nil {
		return nil, err
	}
	var rows []*registry.Row
	var ids []string
	for _, name := range names {
		// path.Match treats a slash as special, and a schema's name does not.
		matches, _ := path.Match(strings.ReplaceAll(o.Schemas, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00"))
		if !matches || name == m.config.GlobalSchema && o.Schemas != name {
			continue
		}
		if _, ok := owners[name]; ok {
			result.Already++
			continue
		}
		row := &registry.Row{ID: name, Schema: name, Place: place, Isolation: registry.OwnSchema, Status: registry.Active, Wave: DefaultWave}
		if o.ID != nil {
			row.ID = o.ID(name)
		}
		if err := checkID(row.ID); err != nil {
			result.Skipped = append(result.Skipped, Skipped{name, err.Error()})
			continue
		}
		rows, ids = append(rows, row), append(ids, row.ID)
	}
	if len(rows)+result.Already+len(result.Skipped) == 0 {
		return nil, refusef("no schema matches %q", o.Schemas)
	}
	// Of two schemas with one ID neither is taken: guessing could give a tenant another's data.
	taken, err := m.registry.Taken(ctx, ids)
	uses := map[string]int{}
	for _, id := range slices.Concat(ids, taken) {
		uses[id]++
	}
	return slices.DeleteFunc(rows, func(row *registry.Row) bool {
		if uses[row.ID] > 1 {
			result.Skipped = append(result.Skipped, Skipped{row.Schema, fmt.Sprintf("the ID %q is that of another schema too", row.ID)})
		}
		return uses[row.ID] > 1
	}), ignore(err, registry.ErrNotInstalled)
}

func (m *Migrator) adopt(ctx context.Context, o AdoptOptions, rows []*registry.Row, result *Adoption) error {
	var workers errgroup.Group
	workers.SetLimit(defaultWorkers)
	faults := make([]error, len(rows))
	for i, row := range rows {
		workers.Go(func() error {
			faults[i] = m.withSession(ctx, row.Place, func(session *engine.Session) error { return m.takeHistory(ctx, session, o, row) })
			return ctx.Err()
		})
	}
	if err := workers.Wait(); err != nil {
		return err
	}
	var good []*registry.Row
	var entered []string
	recorded := map[int64]bool{}
	for i, row := range rows {
		if faults[i] != nil {
			result.Skipped = append(result.Skipped, Skipped{row.Schema, faults[i].Error()})
			continue
		}
		good, entered = append(good, row), append(entered, row.ID)
		if !o.DryRun && !recorded[row.Set.ID()] {
			recorded[row.Set.ID()] = true
			if err := m.recordChecksums(ctx, row.Set); err != nil {
				return err
			}
		}
	}
	if !o.DryRun && len(good) > 0 {
		var err error
		if entered, err = m.registry.Insert(ctx, good...); err != nil {
			return err
		}
	}
	for _, row := range good {
		if m.cache.drop(row.ID); slices.Contains(entered, row.ID) {
			result.Adopted = append(result.Adopted, tenantOf(row))
		} else {
			result.Skipped = append(result.Skipped, Skipped{row.Schema, "it, or its ID, was registered meanwhile"})
		}
	}
	return nil
}

// takeHistory works out the row's set, and writes it as a stock goose table if the schema has none.
func (m *Migrator) takeHistory(ctx context.Context, session *engine.Session, o AdoptOptions, row *registry.Row) error {
	session.Visit(row.Schema)
	stock, other := source.HistoryTable(source.Common), cmp.Or(o.Table, flyway.HistoryTable)
	replies, err := session.Send(ctx, sqltext.Stmt(`SELECT to_regclass($2) IS NOT NULL, to_regclass($3) IS NOT NULL,
			EXISTS (SELECT FROM pg_attribute WHERE attrelid = to_regclass($3) AND attname = 'installed_rank'), cardinality(`+inspect.Relations+`) > 0,
			has_schema_privilege(to_regnamespace($1), 'CREATE'), CASE WHEN to_regclass($2) IS NULL AND to_regclass($3) IS NULL THEN (SELECT min(attrelid::regclass::text)
				FROM pg_attribute WHERE attrelid = ANY (`+inspect.Relations+`) AND attname IN ('is_applied', 'installed_rank')) END`,
		sqltext.Ident(row.Schema), sqltext.Ident(row.Schema, stock), sqltext.Ident(row.Schema, other)))
	if err != nil {
		return err
	}
	found := replies[0][0]
	hasStock, hasOther, isFlyway, hasTables := found[0] == "t", found[1] == "t" && other != stock, found[2] == "t", found[3] == "t"

	var versions []int64
	switch {
	case found[4] != "t":
		return errors.New("this role cannot create tables in it, and so could not migrate it")
	case found[5] != "":
		return fmt.Errorf("it seems to have the history table %s; name that with --table", found[5])
	case hasOther:
		if versions, err = m.foreignHistory(ctx, session, sqltext.Ident(row.Schema, other), isFlyway); err != nil {
			return fmt.Errorf("%s: %w", other, err)
		}
	case hasStock:
	case o.Baseline == 0:
		return fmt.Errorf("it has neither %s nor %s; name its history table with --table, or its version with --baseline", stock, other)
	case !hasTables:
		return errors.New("it has no tables, so it cannot be at the baseline")
	default:
		for _, f := range m.plan.UpTo(o.Baseline) {
			versions = append(versions, f.Version)
		}
	}
	row.Set = source.EmptySet().With(source.Common, versions...)
	if hasStock {
		history, err := session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
		if err != nil {
			return fmt.Errorf("%s: %w", stock, err)
		}
		if history.Set.Lacks(row.Set) {
			return fmt.Errorf("%s lacks versions that %s has; drop the one that is out of date", stock, other)
		}
		row.Set = history.Set
	}
	if failure := m.outOfOrder(row.Set); failure != nil {
		return failure.Err
	}
	if row.Set.Empty() {
		row.State = registry.Pending
	}
	if !hasStock && !o.DryRun {
		_, err = session.Send(ctx, engine.CreateHistory(row.Schema, source.Common, row.Set.Versions()[source.Common]...)...)
	}
	return err
}

func (m *Migrator) foreignHistory(ctx context.Context, session *engine.Session, table string, isFlyway bool) ([]int64, error) {
	query := "SELECT id, version_id, is_applied FROM " + table
	if isFlyway {
		query = flyway.HistoryQuery(table)
	}
	replies, err := session.Send(ctx, sqltext.Stmt(query))
	switch {
	case err != nil:
		return nil, err
	case isFlyway:
		return flyway.Applied(replies[0], m.plan.Track(source.Common))
	}
	return engine.AppliedVersions(replies[0])
}
