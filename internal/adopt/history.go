package adopt

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/flyway"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// stockTable is goose's history table under its default name.
var stockTable = source.HistoryTable(source.Common)

// otherTable is the history table to look for beside the stock one.
func (r *run) otherTable() string { return cmp.Or(r.Table, flyway.HistoryTable) }

// survey is what a schema's catalog says of its history.
type survey struct {
	hasStock, hasOther, otherIsFlyway, hasTables, mayCreate bool
	// lookalike is a table with the columns of a history, if the schema has neither of the two.
	lookalike string
}

// surveySQL looks at the schema $1, its stock table $2 and its other table $3.
const surveySQL = `SELECT to_regclass($2) IS NOT NULL, to_regclass($3) IS NOT NULL,
	EXISTS (SELECT FROM pg_attribute WHERE attrelid = to_regclass($3) AND attname = 'installed_rank'),
	cardinality(` + inspect.Relations + `) > 0,
	has_schema_privilege(to_regnamespace($1), 'CREATE'),
	CASE WHEN to_regclass($2) IS NULL AND to_regclass($3) IS NULL THEN (
		SELECT min(attrelid::regclass::text) FROM pg_attribute
		WHERE attrelid = ANY (` + inspect.Relations + `) AND attname IN ('is_applied', 'installed_rank')) END`

func (r *run) survey(ctx context.Context, session *engine.Session, schema string) (survey, error) {
	replies, err := session.Send(ctx, sqltext.Stmt(surveySQL,
		sqltext.Ident(schema), sqltext.Ident(schema, stockTable), sqltext.Ident(schema, r.otherTable())))
	if err != nil {
		return survey{}, err
	}
	found := replies[0][0]
	return survey{
		hasStock:      found[0] == "t",
		hasOther:      found[1] == "t" && r.otherTable() != stockTable,
		otherIsFlyway: found[2] == "t",
		hasTables:     found[3] == "t",
		mayCreate:     found[4] == "t",
		lookalike:     found[5],
	}, nil
}

// takeHistory works out the row's set, and writes it as a stock goose table if the schema has none.
func (r *run) takeHistory(ctx context.Context, session *engine.Session, row *registry.Row) error {
	session.Visit(row.Schema)
	found, err := r.survey(ctx, session, row.Schema)
	if err != nil {
		return err
	}
	versions, err := r.versionsElsewhere(ctx, session, row.Schema, found)
	if err != nil {
		return err
	}
	row.Set = source.EmptySet().With(source.Common, versions...)
	if found.hasStock {
		history, err := session.LoadHistory(ctx, row.Schema, row.Set.Tracks())
		if err != nil {
			return fmt.Errorf("%s: %w", stockTable, err)
		}
		if history.Set.Lacks(row.Set) {
			return fmt.Errorf("%s lacks versions that %s has; drop the one that is out of date",
				stockTable, r.otherTable())
		}
		row.Set = history.Set
	}
	if late := policy.LateFiles(r.Plan, row.Set); len(late) > 0 && !r.AllowOutOfOrder {
		return policy.LateError(late[0], row.Set)
	}
	if row.Set.Empty() {
		row.State = registry.Pending
	}
	if found.hasStock || r.DryRun {
		return nil
	}
	_, err = session.Send(ctx, engine.CreateHistory(row.Schema, source.Common, row.Set.Versions()[source.Common]...)...)
	return err
}

// versionsElsewhere returns the versions that the other table, or the baseline, says are applied.
func (r *run) versionsElsewhere(
	ctx context.Context, session *engine.Session, schema string, found survey,
) ([]int64, error) {
	switch {
	case !found.mayCreate:
		return nil, errors.New("this role cannot create tables in it, and so could not migrate it")
	case found.lookalike != "":
		return nil, fmt.Errorf("it seems to have the history table %s; name that with --table", found.lookalike)
	case found.hasOther:
		versions, err := r.readOtherTable(ctx, session, schema, found)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", r.otherTable(), err)
		}
		return versions, nil
	case found.hasStock:
		return nil, nil
	case r.Baseline == 0:
		return nil, fmt.Errorf("it has neither %s nor %s; "+
			"name its history table with --table, or its version with --baseline", stockTable, r.otherTable())
	case !found.hasTables:
		return nil, errors.New("it has no tables, so it cannot be at the baseline")
	}
	var versions []int64
	for _, f := range r.Plan.UpTo(r.Baseline) {
		versions = append(versions, f.Version)
	}
	return versions, nil
}

func (r *run) readOtherTable(
	ctx context.Context, session *engine.Session, schema string, found survey,
) ([]int64, error) {
	table := sqltext.Ident(schema, r.otherTable())
	query := "SELECT id, version_id, is_applied FROM " + table
	if found.otherIsFlyway {
		query = flyway.HistoryQuery(table)
	}
	replies, err := session.Send(ctx, sqltext.Stmt(query))
	switch {
	case err != nil:
		return nil, err
	case found.otherIsFlyway:
		return flyway.Applied(replies[0], r.Plan.Track(source.Common), schema)
	}
	return engine.AppliedVersions(replies[0])
}
