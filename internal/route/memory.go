package route

import (
	"context"
	"hash/maphash"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// A backend's memory is its plans, which can be dropped, and its catalog entries, which go only with the
// connection. An ordinary role cannot ask for either, so they are estimated. The sizes are fitted to the
// resident memory of PostgreSQL 15, and `make bench ONLY=memory` holds them to it.
const (
	idleBackendBytes = 4 << 20
	schemaBytes      = 1 << 10
	relationBytes    = 3600
	columnBytes      = 770
	// margin is how much of the limit the estimate may reach.
	margin = 0.85
	// catalogShare is how much of the limit the catalog entries may take.
	catalogShare = 0.85
)

func statementBytes(s *statement) int { return 3<<10 + 16*len(s.sql) + 870*len(s.fields) }
func planBytes(columns int) int       { return 12<<10 + 200*columns }
func checkBytes(sql string) int       { return 8<<10 + 60*len(sql) }
func canaryBytes(columns int) int     { return 5<<10 + 620*columns }

// memory is the estimate for one backend, in bytes.
type memory struct {
	plans, catalog int
	schemas        map[string]*schemaMemory
}

type schemaMemory struct {
	// touched holds the relations that are known to have been opened.
	touched map[string]bool
	bytes   int
	// charged is its part of memory.catalog.
	charged int
	// unobserved is set once a statement has run that may have opened any of them.
	unobserved bool
}

// footprint holds the bytes of each relation that a statement opens, by name.
type footprint map[string]int

// footprints remembers, for all connections, what statements open and how large schemas are.
type footprints struct {
	mu         sync.Mutex
	statements map[uint64]footprint
	// wholes is by Target.Shape.
	wholes map[int64]int
	// sampling bounds the reads of pg_locks, each of which briefly holds up the whole server.
	sampling *rate.Limiter
}

const maxFootprints = 10_000

func newFootprints() *footprints {
	return &footprints{
		statements: map[uint64]footprint{}, wholes: map[int64]int{},
		sampling: rate.NewLimiter(10, 200),
	}
}

func (f *footprints) of(sql string) (opens footprint, known bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	opens, known = f.statements[maphash.String(seed, sql)]
	return opens, known
}

func (f *footprints) set(sql string, opens footprint) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.statements) >= maxFootprints {
		clear(f.statements)
	}
	f.statements[maphash.String(seed, sql)] = opens
}

func (f *footprints) whole(shape int64) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.wholes[shape]
}

func (f *footprints) setWhole(shape int64, bytes int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.wholes) >= maxFootprints {
		clear(f.wholes)
	}
	f.wholes[shape] = bytes
}

const (
	// openedSQL lists the relations of schema $1 that the transaction has locked, with their numbers of columns.
	openedSQL = `SELECT relname, relnatts FROM pg_catalog.pg_class WHERE relnamespace = pg_catalog.to_regnamespace($1)
		AND oid = ANY (ARRAY(SELECT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid()))`
	// wholeSQL counts the relations of schema $1, indexes included, and their columns.
	wholeSQL = `SELECT count(*), coalesce(sum(relnatts), 0) FROM pg_catalog.pg_class
		WHERE oid = ANY (` + inspect.Relations + ` || ARRAY(
			SELECT indexrelid FROM pg_catalog.pg_index WHERE indrelid = ANY (` + inspect.Relations + `)))`
)

// sample is a look, behind the caller's statements, at what they have opened and left.
type sample struct {
	statements         []string
	openedAt, straysAt wire.Step
}

// queueSamples charges for statements that have just been described, and queues a sample if one of them is new.
func (l *lease) queueSamples(drafts []*draft) {
	b := l.backend
	var unknown []string
	for _, d := range drafts {
		if _, known := l.router.footprints.of(d.sql); known || b.pooled {
			l.chargeFor(d.sql)
		} else if kindOf(d.sql) == dml {
			unknown = append(unknown, d.sql)
			l.router.noteNames(d.sql)
		}
	}
	if len(unknown) == 0 {
		return
	}
	l.sample = &sample{statements: unknown}
	if b.baseline.SeesLocks && l.router.footprints.sampling.Allow() {
		b.runAfter(openedSQL, wire.Text(sqltext.Ident(l.target.Schema)))
		l.sample.openedAt = b.wire.Queued()
		b.runAfter("SELECT "+b.baseline.Strays, wire.Binding{})
		l.sample.straysAt = b.wire.Queued()
	}
}

func (l *lease) readSamples() {
	b, s := l.backend, l.sample
	if s == nil {
		return
	}
	l.sample = nil
	defer func() {
		for _, sql := range s.statements {
			l.chargeFor(sql)
		}
	}()
	if s.openedAt == 0 {
		b.suspect = b.suspect || slices.ContainsFunc(s.statements, prepares)
		return
	}
	opened, _ := b.wire.Table(s.openedAt)
	strays, err := b.wire.Table(s.straysAt)
	if err != nil {
		b.suspect = true
		return
	}
	if strays[0][0] == "t" {
		l.router.leavesStatements.Store(true)
	}
	opens := footprint{}
	for _, row := range opened {
		columns, _ := strconv.Atoi(row[1])
		opens[row[0]] = relationBytes + columns*columnBytes
	}
	for _, sql := range s.statements {
		l.router.footprints.set(sql, opens)
	}
}

// chargeFor adds what a statement opens to the backend's estimate. One that was not observed may open anything.
func (l *lease) chargeFor(sql string) {
	if l.backend.pooled {
		return
	}
	s := l.schemaMemory()
	opens, known := l.router.footprints.of(sql)
	if !known && !s.unobserved {
		s.unobserved, l.grew = true, true
	}
	for name, bytes := range opens {
		if !s.touched[name] {
			s.touched[name] = true
			s.bytes += bytes
			l.grew = true
		}
	}
}

func (l *lease) schemaMemory() *schemaMemory {
	m := &l.backend.memory
	if m.schemas == nil {
		m.schemas = map[string]*schemaMemory{}
	}
	if m.schemas[l.target.Schema] == nil {
		m.schemas[l.target.Schema] = &schemaMemory{touched: map[string]bool{}, bytes: schemaBytes}
	}
	return m.schemas[l.target.Schema]
}

// trim holds the backend to its limit, once the tenant has finished with it.
// It drops the plans that were used longest ago, and gives up the connection if the catalog alone is too much.
func (l *lease) trim(ctx context.Context) {
	b, s := l.backend, l.schemaMemory()
	cost := s.bytes
	if s.unobserved {
		cost = max(cost, l.wholeSchema(ctx))
	}
	b.memory.catalog += cost - s.charged
	s.charged = cost

	room := int(margin*float64(l.router.backendBytes)) - idleBackendBytes
	l.conn.Grew(l.target.Schema, float64(b.memory.catalog+b.memory.plans)/float64(room))
	// A new connection would be no smaller for a single schema.
	outgrown := float64(b.memory.catalog) > catalogShare*float64(room) && len(b.memory.schemas) > 1
	// A backend does not give back what one huge batch made it take.
	if outgrown || b.memory.plans > l.router.backendBytes {
		l.conn.Discard()
		return
	}
	for b.memory.plans > max(room-b.memory.catalog, room/8) && b.recent.Len() > 0 {
		b.full = true
		oldest := b.recent.Back().Value.(*statement)
		if b.drop(oldest); len(oldest.visitor.statements) == 0 {
			b.forget(oldest.visitor)
		}
	}
}

// wholeSchema returns what all of the tenant's relations would take. It asks once for each shape.
func (l *lease) wholeSchema(ctx context.Context) int {
	if bytes := l.router.footprints.whole(l.target.Shape); bytes > 0 {
		return bytes
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	rows, err := l.ask(ctx, wholeSQL, sqltext.Ident(l.target.Schema))
	if err != nil {
		return 0
	}
	relations, _ := strconv.Atoi(rows[0][0])
	columns, _ := strconv.Atoi(rows[0][1])
	bytes := schemaBytes + relations*relationBytes + columns*columnBytes
	l.router.footprints.setWhole(l.target.Shape, bytes)
	return bytes
}
