package route

import (
	"context"
	"errors"
	"hash/maphash"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// A function can leave two things on a backend that the usual reset does not take away. One is a statement that
// it prepares in SQL, which is slow to look for. The other is its own compiled form: PL/pgSQL resolves the types
// of variables once, so a shared function keeps those of its first tenant until the connection ends.

// functions is what the catalog says of the functions that one kind of tenant can call.
type functions struct {
	// typed names the shared functions that declare a variable with a tenant's type.
	typed []string
	// indirect is set if another object, such as a view or a function, uses one of them.
	indirect bool
}

func (f functions) mayBeCalledBy(sql string) bool {
	return f.indirect || slices.ContainsFunc(f.typed, func(name string) bool { return sqltext.Mentions(sql, name) })
}

// typesKey is equal for targets that have the very same types.
type typesKey struct {
	schema        string
	serial, shape int64
}

func typesOf(t Target) typesKey {
	if t.Admit != "" {
		return typesKey{schema: t.Schema, shape: t.Shape}
	}
	return typesKey{schema: t.Schema, serial: t.Serial, shape: t.Shape}
}

// compiled is what is known of the functions that a backend has compiled.
type compiled struct {
	// last is whose types the backend used last, and known is what was known of the functions then.
	last  typesKey
	known functions
	// bound is set if a function may hold those types.
	bound bool
}

// suits reports whether a target can use the backend, and if so notes that it does.
func (c *compiled) suits(types typesKey, now functions) bool {
	if c.last == (typesKey{}) {
		c.last, c.known = types, now
	}
	unnoticed := func(name string) bool { return !slices.Contains(c.known.typed, name) }
	c.bound = c.bound || slices.ContainsFunc(now.typed, unnoticed)
	if c.bound && c.last != types {
		return false
	}
	c.last, c.known = types, now
	return true
}

const (
	// surveyEvery bounds how long a function that was changed goes unnoticed.
	surveyEvery = 5 * time.Second
	maxSurveys  = 1000
)

// surveys remembers, for all connections, the functions of each shape of tenant on each server.
type surveys struct {
	mu    sync.Mutex
	found map[surveyKey]survey
	// reported holds the functions that the log has named.
	reported sync.Map
	called   sightings
}

type surveyKey struct {
	server string
	shape  int64
}

type survey struct {
	functions
	at time.Time
}

// get returns the last survey, and whether the caller should make a new one.
func (s *surveys) get(key surveyKey) (last functions, due bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found, ok := s.found[key]
	due = time.Since(found.at) > surveyEvery
	if ok && due {
		s.found[key] = survey{functions: found.functions, at: time.Now()}
	}
	return found.functions, due
}

func (s *surveys) set(key surveyKey, found survey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.found == nil || len(s.found) >= maxSurveys {
		s.found = map[surveyKey]survey{}
	}
	s.found[key] = found
}

// noteNames has the functions surveyed again if a statement calls one that none has called before.
func (r *Router) noteNames(sql string) {
	for _, name := range namesIn(sql).functions {
		if !r.surveys.called.again(maphash.String(seed, name), maxFootprints) {
			r.surveys.expire()
		}
	}
}

func (s *surveys) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.found)
}

var errReplaced = errors.New("the connection could not change hands")

// checkBackend is errReplaced if the backend may hold a function that was compiled for someone else.
func (l *lease) checkBackend(ctx context.Context) error {
	if l.target.ID == "" || l.target.Database != "" {
		return nil
	}
	r, key := l.router, surveyKey{server: l.target.Server, shape: l.target.Shape}
	found, due := r.surveys.get(key)
	if due {
		now, err := l.surveyFunctions(ctx)
		if err == nil {
			found = now
		} else if ctx.Err() != nil || l.conn.IsClosed() {
			return retryable{err}
		}
		r.surveys.set(key, survey{functions: found, at: time.Now()})
	}
	// A pooler's backends cannot be replaced from here.
	if l.backend.pooled || l.backend.compiled.suits(typesOf(l.target), found) {
		return nil
	}
	l.conn.Discard()
	return errReplaced
}

// noteCalls notes that the backend may compile a shared function for the lease's tenant.
func (l *lease) noteCalls(sql string) {
	c := &l.backend.compiled
	c.bound = c.bound || l.target.ID != "" && c.known.mayBeCalledBy(sql)
}

const (
	// inReach selects the functions of the schemas $1, less those of extensions.
	inReach = `FROM pg_catalog.pg_proc p WHERE pronamespace = ANY (ARRAY(
			SELECT pg_catalog.to_regnamespace(name)::oid FROM pg_catalog.unnest($1::text[]) name))
		AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend
			WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')`
	// sourcesSQL also tells which are compiled once for all tenants. A trigger's is compiled for each trigger.
	sourcesSQL = `SELECT proname, prosrc, pronamespace <> pg_catalog.to_regnamespace($2)
			AND prorettype <> 'pg_catalog.trigger'::pg_catalog.regtype, EXISTS (
			SELECT FROM pg_catalog.pg_depend WHERE refclassid = p.tableoid AND refobjid = p.oid) ` + inReach
	ownTypesSQL = `SELECT typname FROM pg_catalog.pg_type
		WHERE typname = ANY ($1::name[]) AND typnamespace = pg_catalog.to_regnamespace($2)`
)

// definition is a row of sourcesSQL.
type definition struct {
	name, source string
	// declares holds the types of its variables, if it is shared.
	declares      []string
	hasDependents bool
}

func (l *lease) surveyFunctions(ctx context.Context) (found functions, err error) {
	r, schema := l.router, sqltext.Ident(l.target.Schema)
	rows, err := l.ask(ctx, sourcesSQL, sqltext.Array(append([]string{schema}, r.shared...)), schema)
	if err != nil {
		return found, err
	}
	var all []definition
	var declared []string
	for _, row := range rows {
		d := definition{name: row[0], source: row[1], hasDependents: row[3] == "t"}
		if row[2] == "t" {
			d.declares = declaredTypes(d.source)
		}
		if prepares(d.source) {
			r.leavesStatements.Store(true)
		}
		all, declared = append(all, d), append(declared, d.declares...)
	}
	if len(declared) == 0 {
		return found, nil
	}
	if rows, err = l.ask(ctx, ownTypesSQL, sqltext.Array(declared), schema); err != nil {
		return found, err
	}
	found = typedAmong(all, slices.Concat(rows...))
	for _, name := range found.typed {
		if _, again := r.surveys.reported.LoadOrStore(name, nil); !again {
			r.logger.Warn(typedWarning, "function", name)
		}
	}
	return found, nil
}

const typedWarning = "tenantmig: a shared function declares a variable with a tenant's type, and PostgreSQL keeps " +
	"its first caller's; so connections that call it are replaced between tenants, which is slow, and behind a " +
	"pooler impossible; create it in each tenant's schema, or declare the variable as record or a built-in type"

func typedAmong(all []definition, tenantTypes []string) (found functions) {
	for _, d := range all {
		if !slices.ContainsFunc(d.declares, func(name string) bool { return slices.Contains(tenantTypes, name) }) {
			continue
		}
		calls := func(other definition) bool { return other.name != d.name && sqltext.Mentions(other.source, d.name) }
		found.typed = append(found.typed, d.name)
		found.indirect = found.indirect || d.hasDependents || slices.ContainsFunc(all, calls)
	}
	return found
}

// declaredTypes returns the first name of each variable's type in PL/pgSQL: for orders.total%TYPE, orders.
func declaredTypes(source string) (names []string) {
	t := sqltext.Tokenize(source)
	declaring := false
	for i, token := range t {
		declaring = token.Is("DECLARE") || declaring && !token.Is("BEGIN")
		if !declaring || !token.IsAny("DECLARE", ";") || t.At(i+1).Is("BEGIN") {
			continue
		}
		first := t.At(i + 2)
		if first.Is("CONSTANT") {
			first = t.At(i + 3)
		}
		if first.IsName() {
			names = append(names, sqltext.Truncate(first.Name()))
		}
	}
	return names
}

var prepareInString = regexp.MustCompile(`(?i)['$;]\s*prepare\b`)

// prepares reports whether a function's source has a PREPARE, also in a string that it may run.
func prepares(source string) bool {
	isPrepare := func(t sqltext.Token) bool {
		return t.Is("PREPARE") || t.Kind == sqltext.String && prepareInString.MatchString(t.Text)
	}
	return sqltext.Mentions(source, "prepare") && slices.ContainsFunc(sqltext.Tokenize(source), isPrepare)
}
