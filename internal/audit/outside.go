package audit

import (
	"context"
	"fmt"
	"hash/fnv"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/task"
)

// This file finds the files that refer to something in the registry's database which a tenant's own lacks.

const (
	// outsideTTL is how long a rollout goes by what the registry's database was seen to have.
	outsideTTL = 5 * time.Second
	// outsideTimeout bounds the status's look at the other databases.
	outsideTimeout = 2 * time.Second
)

type outsideCache struct {
	// texts holds the *inspect.Texts of each *source.File.
	texts sync.Map
	added task.Memo[[]inspect.Need]
}

// Texts returns the SQL of some files.
func (a *Auditor) Texts(files []*source.File) *inspect.Texts {
	all := &inspect.Texts{}
	for _, f := range files {
		known, ok := a.outside.texts.Load(f)
		if !ok {
			texts := &inspect.Texts{}
			for _, step := range f.Up.Steps {
				for _, command := range step.Commands {
					texts.Add(command.SQL)
				}
			}
			known, _ = a.outside.texts.LoadOrStore(f, texts)
		}
		all.Append(known.(*inspect.Texts))
	}
	return all
}

// NotInstalled returns needs less those of the extensions that the files install.
func (a *Auditor) NotInstalled(needs []inspect.Need) []inspect.Need {
	extensions := a.Plan.Extensions()
	// What CASCADE installs is not known before it runs.
	cascades := slices.ContainsFunc(extensions, func(e source.Extension) bool { return e.Cascade })
	return slices.DeleteFunc(needs, func(n inspect.Need) bool {
		if n.Pinned(a.Layout.Shared) {
			asWritten := func(e source.Extension) bool { return e.Name == n.Extension && e.Schema == n.Schema }
			return slices.ContainsFunc(extensions, asWritten)
		}
		installed := slices.ContainsFunc(extensions, func(e source.Extension) bool { return e.Name == n.Extension })
		return installed || cascades && n.Extension != ""
	})
}

// Lack is why a tenant cannot have its next files where it lives.
type Lack struct {
	// File is the first that refers to something lacking.
	File *source.File
	// Needs is what is lacking for that file and the later ones.
	Needs []inspect.Need
	place cluster.Place
}

func (l *Lack) Error() string {
	return fmt.Sprintf("it was not run, as the new files refer to %s", describeLack(l.Needs, l.place))
}

func describeLack(needs []inspect.Need, place cluster.Place) string {
	const move = "move the tenant with `tenantmig move ID --isolation schema --server " + cluster.HomeServer + "`"
	if place.Database != "" {
		return fmt.Sprintf("%s, which its dedicated database lacks; %s", inspect.Describe(needs), move)
	}
	return fmt.Sprintf("%s, which server %q lacks; create that there, or %s",
		inspect.Describe(needs), place.Server, move)
}

// FirstLack returns why a row may not have all of files, or nil. It asks the row's
// database only if they refer to something outside. Placement has vouched for a new schema.
func (a *Auditor) FirstLack(
	ctx context.Context, session *engine.Session, row *registry.Row, files []*source.File,
) (*Lack, error) {
	if row.Place == cluster.Home || row.Fresh || len(files) == 0 {
		return nil, nil
	}
	lackingFor := func(n int) ([]inspect.Need, error) {
		needs, err := a.added(ctx, row.Set, files, n)
		if err != nil {
			return nil, err
		}
		return a.lacking(ctx, session, row, needs)
	}
	all, err := lackingFor(len(files))
	if err != nil || len(all) == 0 {
		return nil, err
	}
	first := 0
	for ; first < len(files)-1; first++ {
		lacking, err := lackingFor(first + 1)
		if err != nil {
			return nil, err
		}
		if len(lacking) > 0 {
			break
		}
	}
	return &Lack{File: files[first], Needs: all, place: row.Place}, nil
}

func (a *Auditor) lacking(
	ctx context.Context, session *engine.Session, row *registry.Row, needs []inspect.Need,
) ([]inspect.Need, error) {
	return inspect.Lacking(ctx, session.Pgx(), needs, append([]string{row.Schema}, a.Layout.Shared...)...)
}

// held returns the files of a set.
func (a *Auditor) held(set source.Set) []*source.File {
	return slices.DeleteFunc(a.Plan.Pending(source.EmptySet(set.Tracks()...)), func(f *source.File) bool {
		return !set.Has(f.Track, f.Version)
	})
}

// added returns what the first n of files refer to in the registry's database, if all of them follow set.
func (a *Auditor) added(ctx context.Context, set source.Set, files []*source.File, n int) ([]inspect.Need, error) {
	key := fnv.New64a()
	_, _ = fmt.Fprintln(key, set.ID(), n)
	for _, f := range files {
		_, _ = fmt.Fprintln(key, f.Key)
	}
	return a.outside.added.Get(ctx, int64(key.Sum64()), outsideTTL, func(ctx context.Context) ([]inspect.Need, error) {
		texts := a.Texts(a.held(set))
		from := texts.Len()
		to := from + a.Texts(files[:n]).Len()
		texts.Append(a.Texts(files))
		// The caller holds a migration's session, and must not wait for a second.
		conn, err := a.Cluster.Home().Control().Acquire(ctx)
		if err != nil {
			return nil, err
		}
		defer conn.Release()
		needs, err := texts.Added(ctx, conn.Conn(), from, to, a.Layout.Shared)
		return a.NotInstalled(needs), err
	})
}

// outsideProblems names the databases that lack what their tenants' files refer to, as far as they answer in time.
func (a *Auditor) outsideProblems(ctx context.Context) ([]registry.Notice, error) {
	rows, err := a.Registry.Elsewhere(ctx, cluster.HomeServer)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, outsideTimeout)
	defer cancel()
	var notices []registry.Notice
	for _, row := range rows {
		files := a.held(row.Set)
		needs, err := a.added(ctx, source.EmptySet(row.Set.Tracks()...), files, len(files))
		if err != nil || len(needs) == 0 || a.Cluster.Check(ctx, row.Server) != nil {
			continue
		}
		err = a.Engine.WithReader(ctx, row.Place, func(session *engine.Session) (err error) {
			needs, err = a.lacking(ctx, session, row, needs)
			return err
		})
		if err == nil && len(needs) > 0 {
			reason := fmt.Sprintf("the applied files of tenant %q, and of any like it, refer to %s",
				row.ID, describeLack(needs, row.Place))
			notices = append(notices, registry.Notice{Name: "migrations", Reason: reason})
		}
	}
	return notices, nil
}
