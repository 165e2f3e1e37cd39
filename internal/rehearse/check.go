package rehearse

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// The kinds of finding that no file can waive.
const (
	Fails        = "fails"
	NotRehearsed = "not-rehearsed"
)

// Finding is something that a file was seen to do.
type Finding struct {
	File    *source.File
	Kind    string
	Error   bool
	Message string
	// Fatal marks the finding at which the rehearsal had to end.
	Fatal bool
}

type report struct{ findings []Finding }

func (r *report) add(f *source.File, kind string, isError bool, format string, args ...any) {
	if !slices.Contains(f.Allowed, kind) {
		r.findings = append(r.findings, Finding{File: f, Kind: kind, Error: isError, Message: fmt.Sprintf(format, args...)})
	}
}

var errEnded = errors.New("the rehearsal cannot go on")

// end records a file's own failure and returns errEnded. It returns any other error as it is.
func (r *report) end(f *source.File, kind, lead string, err error) error {
	failure, ok := errors.AsType[*engine.Failure](err)
	if !ok || failure.Transient && !sqlstate.Is(err, sqlstate.LockNotAvailable) {
		return err
	}
	r.findings = append(r.findings, Finding{File: f, Kind: kind, Error: true, Fatal: true, Message: lead + err.Error()})
	return errEnded
}

// checker runs each file on one schema and then on a second, as a fleet would.
type checker struct {
	report
	stage         *Stage
	tracks        []string
	first, second *Schema
	done          []*source.File
	now           sight
	around        surroundings
	// differing holds what the second schema is known to differ in.
	differing map[inspect.Key]bool
	// madeBy holds the file that made each table.
	madeBy map[string]*source.File
}

// Check rehearses the common history, with each extra set on top of it. column
// is that of shared tables. With sharedTables, or if any table has row-level
// security, it also names the tables without a policy.
func (s *Stage) Check(ctx context.Context, column string, sharedTables bool) ([]Finding, error) {
	c := &checker{stage: s, tracks: append([]string{source.Common}, s.Plan.Set().Extras()...), differing: map[inspect.Key]bool{}, madeBy: map[string]*source.File{}}
	err := c.begin(ctx)
	for _, f := range s.Plan.Track(source.Common) {
		if err == nil {
			err = c.file(ctx, f)
		}
	}
	if err == nil {
		c.policies(column, sharedTables)
	}
	for i, extra := range s.Plan.Set().Extras() {
		// A tenant may have any one of them, so each gets schemas that lack the others.
		if err == nil && i > 0 {
			c.done = slices.Clone(s.Plan.Track(source.Common))
			err = c.begin(ctx)
		}
		for _, f := range s.Plan.Track(extra) {
			if err == nil {
				err = c.file(ctx, f)
			}
		}
	}
	if errors.Is(err, errEnded) {
		err = nil
	}
	return c.findings, err
}

// begin makes two schemas that hold the files done.
func (c *checker) begin(ctx context.Context) (err error) {
	if c.first, err = c.rebuild(ctx, c.first); err != nil {
		return err
	}
	if c.second, err = c.rebuild(ctx, c.second); err != nil {
		return err
	}
	if c.now, err = c.look(ctx, c.first); err != nil {
		return err
	}
	c.around, err = c.stage.surroundings(ctx)
	return err
}

func (c *checker) rebuild(ctx context.Context, old *Schema) (*Schema, error) {
	if old != nil {
		if err := old.drop(ctx); err != nil {
			return nil, err
		}
	}
	schema, err := c.stage.NewSchema(ctx, c.tracks...)
	if err != nil {
		return nil, err
	}
	return schema, schema.Replay(ctx, c.done)
}

func (c *checker) look(ctx context.Context, schema *Schema) (s sight, err error) {
	err = c.stage.with(ctx, func(session *engine.Session) error {
		s, err = look(ctx, session, schema.Name, c.stage.Shared)
		return err
	})
	return s, err
}

func (c *checker) file(ctx context.Context, f *source.File) error {
	before := c.now
	outside, err := c.first.runWatched(ctx, f, &c.around)
	if len(outside) > 0 {
		c.add(f, source.OutsideSchema, true, "it changes %s, outside the tenant's schema; move that to a global migration", strings.Join(outside, ", "))
	}
	if err != nil {
		return c.end(f, Fails, "", err)
	}
	if c.now, err = c.look(ctx, c.first); err != nil {
		return err
	}
	c.hazards(f, before, c.now)
	for _, table := range c.now.structure.Names("table") {
		if c.madeBy[table] == nil {
			c.madeBy[table] = f
		}
	}

	secondBefore, err := c.look(ctx, c.second)
	if err != nil {
		return err
	}
	if err := c.second.run(ctx, f, false); err != nil {
		return c.end(f, source.SecondDiffers, "it works for the first tenant and fails for the second: ", err)
	}
	c.done = append(c.done, f)
	second, err := c.look(ctx, c.second)
	if err != nil {
		return err
	}
	fresh := slices.DeleteFunc(inspect.Diff(c.now.structure, second.structure), func(d inspect.Difference) bool { return c.differing[d.Key] })
	for _, d := range fresh {
		c.differing[d.Key] = true
	}
	if len(fresh) > 0 {
		c.add(f, source.SecondDiffers, true, "the second tenant ends up different: %s; a test of the catalog may be seeing another tenant's object, so limit it to current_schema()", inspect.Summary(fresh))
	}
	if err := c.down(ctx, f, secondBefore, second); err != nil {
		return err
	}
	c.around, err = c.stage.surroundings(ctx)
	return err
}

// runWatched applies a file, and returns what it changed outside the schema.
// around is the surroundings before it.
func (s *Schema) runWatched(ctx context.Context, f *source.File, around *surroundings) (outside []string, err error) {
	err = s.run(ctx, f, false)
	outside = s.outside
	if err != nil {
		return outside, err
	}
	after, err := s.stage.surroundings(ctx)
	outside = append(outside, around.changes(after)...)
	*around = after
	slices.Sort(outside)
	return slices.Compact(outside), err
}

// down runs a file's Down on the second schema, and leaves that as it found it.
func (c *checker) down(ctx context.Context, f *source.File, before, after sight) error {
	if f.NoDown != nil {
		if fault, ok := errors.AsType[*source.Fault](f.NoDown); ok && fault.Line > 0 {
			c.add(f, source.BadDown, false, "its Down cannot run: %v", f.NoDown)
		}
		return nil
	}
	var undone sight
	var err error
	if f.Down.NoTransaction {
		if err = c.second.run(ctx, f, true); err == nil {
			undone, err = c.look(ctx, c.second)
		}
	} else {
		err = c.stage.with(ctx, func(session *engine.Session) error {
			undone, err = c.stage.tryOut(c.stage.Context(ctx, c.second.Name, &c.second.asked), session, c.second.job(f, true))
			return err
		})
	}
	if _, failed := errors.AsType[*engine.Failure](err); failed && !engine.Transient(err) {
		c.add(f, source.BadDown, false, "its Down fails: %v", err)
	} else if err != nil {
		return err
	} else if left := inspect.Diff(before.structure, undone.structure); len(left) > 0 {
		c.add(f, source.BadDown, false, "its Down does not undo its Up: %s", inspect.Summary(left))
	}
	if !f.Down.NoTransaction {
		return nil
	}
	if err == nil && c.second.run(ctx, f, false) == nil {
		if again, err := c.look(ctx, c.second); err != nil || len(inspect.Diff(after.structure, again.structure)) == 0 {
			return err
		}
	}
	c.second, err = c.rebuild(ctx, c.second)
	return err
}

// tryOut runs a job in the session's transaction, which it begins if need be and
// never commits, and returns the schema as the job leaves it.
func (s Setup) tryOut(ctx context.Context, session *engine.Session, job engine.Job) (sight, error) {
	if session.PgConn().TxStatus() == 'I' {
		if _, err := session.Send(ctx, sqltext.Stmt("BEGIN")); err != nil {
			return sight{}, err
		}
	}
	job.Rehearse = true
	if _, err := session.Apply(ctx, job); err != nil {
		return sight{}, err
	}
	return look(ctx, session, job.Schema, s.Shared)
}

// policies names the tables that would not keep tenants apart in shared tables.
func (c *checker) policies(column string, sharedTables bool) {
	s := c.now.structure
	if !sharedTables && len(s.Names("row security")) == 0 && len(s.Names("policy")) == 0 {
		return
	}
	for _, table := range s.Names("table") {
		_, keyed := s.Objects[inspect.Key{Kind: "column", Name: table + "." + column}]
		security := s.Objects[inspect.Key{Kind: "row security", Name: table}].Definition
		hasPolicy := slices.ContainsFunc(s.Names("policy"), func(name string) bool { return s.Objects[inspect.Key{Kind: "policy", Name: name}].Table == table })
		switch {
		case !hasPolicy || !strings.Contains(security, "ENABLED"):
			c.add(c.madeBy[table], source.NoPolicy, keyed, "table %s has no row-level security policy in force, so tenants in shared tables would all share its rows", table)
		case !strings.Contains(security, "FORCED"):
			c.add(c.madeBy[table], source.NoPolicy, false, "table %s lacks FORCE ROW LEVEL SECURITY, so its policy does not bind its owner", table)
		}
	}
	for _, view := range s.Names("materialized view") {
		c.add(c.done[len(c.done)-1], source.NoPolicy, false, "materialized view %s can have no policy, so tenants in shared tables would all share its rows", view)
	}
}

// OnTenant runs the pending transactional files on a real schema in one
// transaction, which the caller rolls back by closing the session.
func (s Setup) OnTenant(ctx context.Context, session *engine.Session, jobs []engine.Job) ([]Finding, error) {
	var r report
	var before sight
	for i, job := range jobs {
		f := job.File
		if f.Up.NoTransaction {
			r.add(f, NotRehearsed, false, "it runs outside a transaction, so it and the %d files after it cannot be rehearsed on a real tenant", len(jobs)-i-1)
			break
		}
		if i == 0 {
			var err error
			if _, err = session.Send(ctx, sqltext.Stmt("BEGIN")); err == nil {
				before, err = look(ctx, session, job.Schema, s.Shared)
			}
			if err != nil {
				return nil, err
			}
		}
		after, err := s.tryOut(ctx, session, job)
		if sqlstate.Is(err, sqlstate.UnsafeNewEnumValueUsage) && i > 0 {
			r.add(f, NotRehearsed, false, "it uses an enum value that an earlier pending file must first commit, so the rehearsal ends here")
			break
		}
		if err != nil {
			if err = r.end(f, Fails, "", err); errors.Is(err, errEnded) {
				break
			}
			return nil, err
		}
		r.hazards(f, before, after)
		before = after
	}
	return r.findings, nil
}
