package route

import (
	"context"
	"slices"

	"github.com/tenantmig/tenantmig/internal/codec"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// draft is a statement that is being described.
type draft struct {
	*statement
	parsedAt, tablesAt wire.Step
	conditionsAt       []wire.Step
	// tables is the reply to tablesSQL, and conditions is those to the other lookups.
	tables     [][]string
	conditions []string
}

// sendDescribed describes the calls in one round trip, and sends them in the next. One transaction
// spans both, so a pooler keeps to one backend, and the tables stay locked as they were described.
func (l *lease) sendDescribed(ctx context.Context, calls []*call) error {
	b := l.backend
	drafts, err := l.describe(ctx, calls)
	if err != nil {
		return err
	}
	for _, c := range calls {
		if err = c.bind(); err != nil {
			break
		}
	}
	if err == nil {
		err = b.wire.Start(ctx)
	}
	if err != nil {
		l.abandon(drafts)
		return err
	}
	for _, d := range drafts {
		hasOthers := func(c *call) bool { return c.statement == d.statement && !c.allIntegers() }
		d.guard.onlyIntegers = !slices.ContainsFunc(calls, hasOthers)
		l.keep(d)
	}
	guardedAt := b.wire.Queued()
	// The server still has the unnamed statement of a single call, unless it was used for something else.
	stillParsed := len(drafts) == 1 && !l.usedUnnamed
	for _, c := range calls {
		if c.statement.name == "" && !stillParsed {
			b.wire.Parse("", c.sql)
		}
		b.wire.Run(c.statement.name, c.binding)
		c.step = b.wire.Queued()
	}
	for _, c := range calls {
		if c.statement.name == "" {
			l.noteUnprepared(c)
		}
	}
	l.queueSamples(drafts)
	l.queueClosing()
	b.wire.Send(ctx)
	if err := b.wire.SkipTo(guardedAt); err != nil {
		b.forget(l.visitor)
		return l.complete()
	}
	return nil
}

// keep queues the guard of a draft that was prepared, and adds it to the tenant's statements.
func (l *lease) keep(d *draft) {
	switch b := l.backend; {
	case d.name == "":
	case len(b.types.Unsettled(d.params)) > 0:
		// A composite may gain or lose a field unnoticed, and its argument is written field by field.
		b.unwanted = append(b.unwanted, d.name)
	default:
		l.queueGuard(d)
		d.bytes += statementBytes(d.statement)
		d.checkedIn, l.grew = l.stretch, true
		b.keep(l.visitor, d.statement)
	}
}

// describe gives each call a statement whose types are current, and leaves a transaction open.
func (l *lease) describe(ctx context.Context, calls []*call) ([]*draft, error) {
	b := l.backend
	if err := l.startRoundTrip(ctx); err != nil {
		return nil, err
	}
	var openedAt wire.Step
	if l.implicit = !l.inTransaction(); l.implicit {
		l.newStretch()
		openedAt = l.queueOpening("BEGIN")
	}
	drafts := l.queueDrafts(calls)
	b.wire.Send(ctx)
	if l.implicit {
		if err := l.awaitOpening(openedAt); err != nil {
			return nil, retryable{err}
		}
	}
	var oids []uint32
	for _, d := range drafts {
		if d.read(b) != nil {
			break
		}
		oids = append(oids, d.params...)
		for _, field := range d.fields {
			oids = append(oids, field.DataTypeOID)
		}
	}
	if err := b.finish(); err != nil {
		l.abandon(drafts)
		return nil, err
	}
	l.usedUnnamed = false
	if err := l.learnTypes(ctx, oids); err != nil {
		l.abandon(drafts)
		return nil, err
	}
	return drafts, nil
}

func (l *lease) abandon(drafts []*draft) {
	for _, d := range drafts {
		if d.name != "" {
			l.backend.unwanted = append(l.backend.unwanted, d.name)
		}
	}
}

func (l *lease) queueDrafts(calls []*call) (drafts []*draft) {
	b := l.backend
	bySQL := map[string]*draft{}
	for _, c := range calls {
		d := bySQL[c.sql]
		if d == nil {
			d = &draft{statement: &statement{sql: c.sql, types: b.types}}
			bySQL[c.sql], drafts = d, append(drafts, d)
			l.queueDraft(d, c)
		}
		c.statement = d.statement
	}
	return drafts
}

func (l *lease) queueDraft(d *draft, c *call) {
	b := l.backend
	var words names
	if l.wouldPrepare(c) && l.worthPreparing(c) {
		if words = namesIn(c.sql); !words.selectsField {
			d.name = b.newName()
		}
	}
	b.wire.Parse(d.name, d.sql)
	b.wire.Describe(d.name)
	d.parsedAt = b.wire.Queued()
	if d.name != "" {
		l.queueLookups(d, words)
	}
}

func (d *draft) read(b *backend) error {
	description, err := b.wire.Description(d.parsedAt)
	if err != nil {
		return err
	}
	d.params = description.ParamOIDs
	d.fields, d.formats = withFormats(description.Fields, func(i int) int16 {
		return b.types.Plain.FormatCodeForOID(description.Fields[i].DataTypeOID)
	})
	if d.tablesAt > 0 {
		d.tables, _ = b.wire.Table(d.tablesAt)
	}
	for _, step := range d.conditionsAt {
		rows, _ := b.wire.Table(step)
		d.conditions = append(d.conditions, slices.Concat(rows...)...)
	}
	return b.wire.Err()
}

// learnTypes reads those of the types that pgx does not know from the catalog.
func (l *lease) learnTypes(ctx context.Context, oids []uint32) error {
	b := l.backend
	unsettled := b.types.Unsettled(oids)
	if len(unsettled) == 0 {
		return nil
	}
	l.usedUnnamed = true
	rows, err := l.ask(ctx, codec.CatalogSQL, sqltext.Array(slices.Compact(unsettled)))
	if err != nil {
		return err
	}
	b.types.Learn(rows)
	return nil
}

// describeOnly returns a statement's current types, within the open transaction.
func (l *lease) describeOnly(ctx context.Context, sql string) (*statement, error) {
	c := &call{sql: sql, unprepared: true}
	_, err := l.describe(ctx, []*call{c})
	return c.statement, err
}
