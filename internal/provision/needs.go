package provision

import (
	"context"
	"hash/fnv"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/task"
)

// This file finds out which databases have what a tenant refers to outside its schema.

const (
	// needsTTL is how long sign-ups go by what a catalog said.
	needsTTL = 30 * time.Second
	// lookTimeout keeps a server that hangs from holding up the sign-ups for the others.
	lookTimeout = 5 * time.Second
)

// needsCache remembers, by tracks, what the files say, what that is in the home database, and who lacks it.
type needsCache struct {
	texts           sync.Map
	atHome, lacking task.Memo[[]inspect.Need]
	// noSampleYet is set while Go migrations have built no tenant at home. The first one may change the answers.
	noSampleYet atomic.Bool
}

func (c *needsCache) forget() {
	c.atHome.Clear()
	c.lacking.Clear()
}

func keyOf(parts ...string) int64 {
	h := fnv.New64a()
	h.Write([]byte(strings.Join(parts, "\x00")))
	return int64(h.Sum64())
}

// texts returns the SQL of the files of some tracks.
func (p *Provisioner) texts(tracks []string) *inspect.Texts {
	if known, ok := p.needs.texts.Load(keyOf(tracks...)); ok {
		return known.(*inspect.Texts)
	}
	texts := p.Auditor.Texts(p.Plan.Pending(source.EmptySet(tracks...)))
	p.needs.texts.Store(keyOf(tracks...), texts)
	return texts
}

// Needs returns what the files of some tracks, and the named schema unless that is "", refer to
// in the session's database. It leaves out the extensions that the files install.
func (p *Provisioner) Needs(
	ctx context.Context, session *engine.Session, tracks []string, schema string,
) ([]inspect.Need, error) {
	needs, err := p.texts(tracks).Needs(ctx, session.Pgx(), schema, p.Layout.Shared)
	return p.Auditor.NotInstalled(needs), err
}

// needsAtHome returns what a new tenant would refer to in the registry's database.
func (p *Provisioner) needsAtHome(ctx context.Context, tracks []string) ([]inspect.Need, error) {
	read := func(ctx context.Context) (needs []inspect.Need, err error) {
		sample, err := p.sample(ctx, tracks)
		if err != nil {
			return nil, err
		}
		err = p.Engine.WithSession(ctx, cluster.Home, func(session *engine.Session) (err error) {
			needs, err = p.Needs(ctx, session, tracks, sample)
			if err != nil && sample != "" {
				needs, err = p.Needs(ctx, session, tracks, "") // one tenant's trouble must stop no sign-up
			}
			return err
		})
		return needs, err
	}
	return p.needs.atHome.Get(ctx, keyOf(tracks...), needsTTL, read)
}

// sample returns the schema of a tenant at home if there are Go migrations, whose work only the catalog shows.
func (p *Provisioner) sample(ctx context.Context, tracks []string) (string, error) {
	isGo := func(f *source.File) bool { return f.Up.IsGo() }
	if !slices.ContainsFunc(p.Plan.Pending(source.EmptySet(tracks...)), isGo) {
		return "", nil
	}
	rows, err := p.Registry.BuiltOn(ctx, cluster.HomeServer)
	p.needs.noSampleYet.Store(len(rows) == 0)
	schema, version := "", int64(0)
	for _, row := range rows {
		alike := row.Isolation == registry.OwnSchema && slices.Equal(row.Set.Tracks(), tracks)
		if alike && row.SchemaVersion >= version {
			schema, version = row.Schema, row.SchemaVersion
		}
	}
	return schema, err
}

// lacking returns what a server's shared database lacks for a tenant with some tracks.
func (p *Provisioner) lacking(ctx context.Context, server string, tracks []string) ([]inspect.Need, error) {
	if server == cluster.HomeServer {
		return nil, nil
	}
	read := func(ctx context.Context) ([]inspect.Need, error) {
		needs, err := p.needsAtHome(ctx, tracks)
		if err != nil {
			return nil, err
		}
		// A table that the files create belongs at home, even if no tenant has made it yet.
		for _, store := range p.texts(tracks).Stores() {
			same := func(n inspect.Need) bool { return n.Schema == store.Schema && n.Name == store.Name }
			if !slices.ContainsFunc(needs, same) {
				needs = append(slices.Clip(needs), store)
			}
		}
		if len(needs) == 0 {
			return nil, nil
		}
		err = p.Engine.WithSession(ctx, cluster.Place{Server: server}, func(session *engine.Session) (err error) {
			needs, err = inspect.Lacking(ctx, session.Pgx(), needs)
			return err
		})
		return needs, err
	}
	return p.needs.lacking.Get(ctx, keyOf(append([]string{server}, tracks...)...), needsTTL, read)
}

// fit returns those of servers on which a row's files can work, and why the last of the others cannot take it.
func (p *Provisioner) fit(ctx context.Context, row *registry.Row, servers []string) (fit []string, whyNot error) {
	tracks := row.Set.Tracks()
	if p.needs.noSampleYet.Load() {
		p.needs.forget()
	}
	if row.Isolation == registry.OwnDatabase {
		needs, err := p.needsAtHome(ctx, tracks)
		switch {
		case err != nil:
			return nil, err
		case len(needs) > 0:
			return nil, errs.Refusef("its files refer to %s, which a database of its own would lack; "+
				"create it with isolation %q", inspect.Describe(needs), registry.OwnSchema)
		}
		return servers, nil
	}
	if len(servers) > 1 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lookTimeout)
		defer cancel()
	}
	for _, server := range servers {
		lacking, err := p.lacking(ctx, server, tracks)
		switch {
		case err != nil:
			whyNot = err
		case len(lacking) > 0:
			whyNot = errs.Refusef("its files refer to %s, which server %q lacks; "+
				"create that there first, or name another server", inspect.Describe(lacking), server)
		default:
			fit = append(fit, server)
		}
	}
	return fit, whyNot
}
