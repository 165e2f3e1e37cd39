package rehearse

import (
	"context"
	"maps"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
)

// outcome is what some files leave in a clean schema.
type outcome struct {
	structure inspect.Structure
	// digests holds one for each column's values, so that a clock in one column hides nothing in another.
	digests map[tableColumn]string
}

// tableColumn stands for whole rows if column is "".
type tableColumn struct{ table, column string }

// digestsSQL yields each table of schema $1, and a query for its digests that ignores the order of rows and columns.
const digestsSQL = `
	SELECT relname, format('SELECT key, md5(string_agg(md5(value::text), '''' ORDER BY md5(value::text))) '
		|| 'FROM (SELECT to_jsonb(t.*) AS whole FROM %s t) r, '
		|| 'LATERAL (SELECT * FROM jsonb_each(whole) UNION ALL SELECT '''', whole) c GROUP BY key', oid::regclass)
	FROM pg_class
	WHERE oid = ANY (` + inspect.Relations + `) AND relkind IN ('r', 'm')
		AND relispopulated AND relname !~ '^goose_db_version'`

// outcomeOf replays files on a schema that it drops again.
func (c *checker) outcomeOf(ctx context.Context, files []*source.File) (_ *outcome, err error) {
	schema, err := c.stage.NewSchema(ctx, c.tracks...)
	if err != nil {
		return nil, err
	}
	defer func() {
		if dropErr := schema.drop(ctx); dropErr != nil {
			err = dropErr
		}
	}()
	if err := schema.Replay(ctx, files); err != nil {
		return nil, err
	}
	structure, err := schema.Structure(ctx)
	if err != nil {
		return nil, err
	}
	o := &outcome{structure: structure.Designed(), digests: map[tableColumn]string{}}
	return o, schema.readEach(ctx, digestsSQL, func(table string, digests engine.Reply) {
		for _, row := range digests {
			o.digests[tableColumn{table, row[0]}] = row[1]
		}
	})
}

// differences holds a description of each thing that differs, by a name for that thing.
type differences map[string]string

// failureKey names the difference that a file fails.
const failureKey = "failure"

func (o *outcome) diff(got *outcome) differences {
	found := differences{}
	for _, d := range inspect.Diff(o.structure, got.structure) {
		found[d.Key.String()] = d.String()
	}
	for _, digests := range []map[tableColumn]string{o.digests, got.digests} {
		for key := range digests {
			if o.digests[key] == got.digests[key] {
				continue
			}
			what := "the rows of table " + key.table
			if key.column != "" {
				what = "the values of column " + key.table + "." + key.column
			}
			found[what] = what
		}
	}
	return found
}

func (d differences) without(others differences) differences {
	rest := maps.Clone(d)
	maps.DeleteFunc(rest, func(what, _ string) bool { return others[what] != "" })
	return rest
}
