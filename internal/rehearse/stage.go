// Package rehearse runs a history on schemas that nobody uses, and reports what it sees.
package rehearse

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

// ScratchPrefix starts the name of each scratch database and schema.
const ScratchPrefix = "tenantmig_scratch_"

// ErrNoScratch reports a role that cannot create a scratch database.
var ErrNoScratch = errors.New("the role needs CREATEDB for a scratch database; or name a throwaway database and use it in place (--in-place)")

// Setup is what a rehearsal needs to know of the build.
type Setup struct {
	Cluster      *cluster.Cluster
	Engine       *engine.Engine
	Plan         *source.Plan
	Shared       []string
	GlobalSchema string
	Timeout      time.Duration
	// Context returns the context for a schema's Go migrations, which sets asked if they look at their tenant.
	Context func(ctx context.Context, schema string, asked *atomic.Bool) context.Context
}

// Stage is a database to rehearse in. Close removes what was made there.
type Stage struct {
	Setup
	place   cluster.Place
	schemas []*Schema
	// Confined is for a database that holds real data: no file may change anything outside its schema.
	Confined bool
}

func scratchName() string { return ScratchPrefix + strings.ToLower(rand.Text()[:16]) }

// InPlace returns a stage in the home database itself.
func InPlace(setup Setup) *Stage { return &Stage{Setup: setup, place: cluster.Home} }

// Scratch returns a stage in a new database, which has the extensions of the home database's shared schemas.
func Scratch(ctx context.Context, setup Setup) (*Stage, error) {
	s := InPlace(setup)
	name := scratchName()
	var extensions []string
	err := s.with(ctx, func(session *engine.Session) error {
		replies, err := session.Send(ctx, sqltext.Stmt(`SELECT extname FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace
			WHERE nspname = ANY ($1::name[]) ORDER BY e.oid`, sqltext.Array(s.Shared)))
		if err != nil {
			return err
		}
		extensions = slices.Concat(replies[0]...)
		// Cut off half-way, it could leave a database that Close does not know of.
		return session.CreateDatabase(context.WithoutCancel(ctx), name)
	})
	if sqlstate.Is(err, sqlstate.InsufficientPrivilege) {
		return nil, ErrNoScratch
	}
	if err != nil {
		return nil, err
	}
	s.place.Database = name
	for _, extension := range extensions {
		// One that we may not install matters only if a file needs it, and then that file fails.
		_ = s.with(ctx, func(session *engine.Session) error {
			return session.InstallExtensions(ctx, []string{extension}, s.Shared)
		})
	}
	return s, nil
}

func (s *Stage) with(ctx context.Context, f func(*engine.Session) error) error {
	return s.Engine.WithSession(ctx, s.place, f)
}

// Close drops the scratch database, or else the scratch schemas.
func (s *Stage) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	database := s.place.Database
	s.place = cluster.Home
	return s.with(ctx, func(session *engine.Session) error {
		if database != "" {
			return session.DropDatabase(ctx, database)
		}
		var errs []error
		for _, schema := range s.schemas {
			errs = append(errs, transfer.DropSchema(ctx, session, schema.Name))
		}
		return errors.Join(errs...)
	})
}

// MigrateGlobal applies the global migrations that the stage lacks.
func (s *Stage) MigrateGlobal(ctx context.Context) error {
	if s.Plan.Track(source.Global) == nil {
		return nil
	}
	global := &Schema{stage: s, Name: s.GlobalSchema}
	if err := global.create(ctx, source.Global); err != nil {
		return err
	}
	return global.Replay(ctx, s.Plan.Pending(global.history.Set))
}

// Schema is a scratch schema, with a random name that is also its tenant's ID.
type Schema struct {
	Name    string
	stage   *Stage
	history engine.History
	asked   atomic.Bool
	// outside is what the last file wrote elsewhere.
	outside []string
}

// NewSchema makes an empty schema that has the given tracks.
func (s *Stage) NewSchema(ctx context.Context, tracks ...string) (*Schema, error) {
	schema := &Schema{stage: s, Name: scratchName()}
	s.schemas = append(s.schemas, schema)
	return schema, schema.create(ctx, tracks...)
}

func (s *Schema) create(ctx context.Context, tracks ...string) error {
	statements := []sqltext.Statement{sqltext.Stmt("CREATE SCHEMA IF NOT EXISTS " + sqltext.Ident(s.Name))}
	for _, track := range tracks {
		statements = append(statements, engine.CreateHistory(s.Name, track)...)
	}
	return s.stage.with(ctx, func(session *engine.Session) (err error) {
		if _, err = session.Send(ctx, statements...); err == nil {
			s.history, err = session.LoadHistory(ctx, s.Name, tracks)
		}
		return err
	})
}

func (s *Schema) drop(ctx context.Context) error {
	return s.stage.with(ctx, func(session *engine.Session) error { return transfer.DropSchema(ctx, session, s.Name) })
}

func (s *Schema) job(f *source.File, down bool) engine.Job {
	return engine.Job{File: f, Down: down, Schema: s.Name, Shared: s.stage.Shared, TenantID: s.Name, History: s.history, Timeout: s.stage.Timeout}
}

// run applies or undoes one file, and notes what it writes outside the schema. A
// write that would outlive the stage is rolled back instead.
func (s *Schema) run(ctx context.Context, f *source.File, down bool) error {
	return s.stage.with(ctx, func(session *engine.Session) error {
		job, confined := s.job(f, down), s.stage.Confined && f.Track != source.Global
		job.Confined, s.outside = confined, nil
		job.Observe = func(ctx context.Context) error {
			writes, err := outsideWrites(ctx, session, s.Name, confined)
			if s.outside = append(s.outside, writes...); confined && len(writes) > 0 {
				return fmt.Errorf("it changes %s, outside the tenant's schema, and was rolled back; it needs a scratch database, and so CREATEDB", strings.Join(writes, ", "))
			}
			if slices.Contains(writes, wholeServer) && !slices.Contains(f.Allowed, source.OutsideSchema) {
				return errors.New("it changes " + wholeServer + ", which would outlive the rehearsal, and was rolled back")
			}
			return err
		}
		job.Last = true
		_, err := session.Apply(s.stage.Context(ctx, s.Name, &s.asked), job)
		if err == nil {
			s.history = s.history.After(f, s.history.Set.After(f, down))
		}
		return err
	})
}

// Replay applies files in order.
func (s *Schema) Replay(ctx context.Context, files []*source.File) error {
	for _, f := range files {
		if err := s.run(ctx, f, false); err != nil {
			return fmt.Errorf("replay on a clean schema: %w", err)
		}
	}
	return nil
}

// Structure reads the schema's structure.
func (s *Schema) Structure(ctx context.Context) (structure inspect.Structure, err error) {
	err = s.stage.with(ctx, func(session *engine.Session) error {
		structure, err = inspect.Read(ctx, session.Pgx(), s.Name, s.stage.Shared)
		return err
	})
	return structure, err
}

// Reference returns the structure of a clean schema that holds set. The schema
// is dropped again, so that the next one's files cannot see its objects.
func (s *Stage) Reference(ctx context.Context, set source.Set) (inspect.Structure, error) {
	var files []*source.File
	for _, track := range set.Tracks() {
		known := s.Plan.Track(track)
		if len(known) == 0 || set.Max(track) > known[len(known)-1].Version {
			return inspect.Structure{}, errors.New("it has migrations that this build lacks")
		}
		files = append(files, slices.DeleteFunc(slices.Clone(known), func(f *source.File) bool { return !set.Has(track, f.Version) })...)
	}
	schema, err := s.NewSchema(ctx, set.Tracks()...)
	if err == nil {
		err = schema.Replay(ctx, files)
	}
	if err != nil {
		return inspect.Structure{}, err
	}
	structure, err := schema.Structure(ctx)
	return structure.Designed(), errors.Join(err, schema.drop(ctx))
}
