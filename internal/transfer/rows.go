package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/route"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// SharedRows is one tenant's rows in shared tables: those whose Column holds its ID.
// A policy alone cannot say which they are, as it may also show rows that all share.
type SharedRows struct {
	Schema           string
	Shared           []string
	Column, TenantID string
}

// ErrUnfitID reports an ID that the shared tables cannot keep apart from others.
var ErrUnfitID = errors.New("the ID does not suit the shared tables")

const (
	rowBatch = 2000
	// keyed selects the tables of schema $1 that have the column $2.
	keyed = `SELECT c.oid FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = $2
		WHERE c.oid = ANY (` + inspect.Relations + `) AND c.relkind IN ('r', 'p')`
)

func (r SharedRows) enter() sqltext.Statement {
	return sqltext.Stmt("SELECT set_config('search_path', $1, false), set_config('"+route.TenantSetting+"', $2, false)",
		sqltext.Path(append([]string{r.Schema}, r.Shared...)...), r.TenantID)
}

func (r SharedRows) catalog(sql string) sqltext.Statement {
	return sqltext.Stmt(sql, sqltext.Ident(r.Schema), r.Column)
}

// mine is the condition for the tenant's rows of table t. The ID takes the column's
// type, so that an index can serve, and must also be spelled as that type spells it.
func (r SharedRows) mine() string {
	column, id := "t."+sqltext.Ident(r.Column), sqltext.Literal(r.TenantID)
	return column + " = " + id + " AND " + column + "::text = " + id
}

// CheckID refuses an ID that the column's type spells differently, as 007 for a
// number: the policies would take it for another tenant's.
func (r SharedRows) CheckID(ctx context.Context, s *engine.Session) error {
	replies, err := s.Send(ctx, r.enter(), r.catalog("SELECT DISTINCT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attname = $2 AND attrelid IN ("+keyed+")"))
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(replies[1]...) {
		spelled, err := s.Send(ctx, sqltext.Stmt("SELECT $1::"+name+"::text", r.TenantID))
		if engine.Transient(err) {
			return err
		}
		if err != nil || spelled[0].Value() != r.TenantID || name == "citext" && strings.ToLower(r.TenantID) != r.TenantID {
			return fmt.Errorf("%w: column %s has the type %s, so write the ID exactly as that type prints it", ErrUnfitID, r.Column, name)
		}
	}
	return nil
}

// Dependents names the tables with rows that refer to the tenant's and are not
// the tenant's to delete: those outside the schema, and those that lack the column and do not cascade.
func (r SharedRows) Dependents(ctx context.Context, s *engine.Session) ([]string, error) {
	replies, err := s.Send(ctx, r.enter(), r.catalog(`SELECT k.conrelid::regclass, k.confrelid::regclass,
			(SELECT string_agg(format('o.%I = t.%I', a.attname, b.attname), ' AND ') FROM unnest(k.conkey, k.confkey) u (here, there)
				JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = here JOIN pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = there)
		FROM pg_constraint k WHERE k.contype = 'f' AND k.conparentid = 0 AND k.confrelid IN (`+keyed+`)
			AND (k.connamespace <> to_regnamespace($1) OR k.confdeltype IN ('a', 'r') AND k.conrelid NOT IN (`+keyed+`))`), r.catalog(keyed))
	if err != nil {
		return nil, err
	}
	if len(replies[2]) == 0 {
		return nil, r.noColumn()
	}
	var dependents []string
	for _, key := range replies[1] {
		found, err := s.Send(ctx, sqltext.Stmt(fmt.Sprintf("SELECT FROM %s o JOIN %s t ON %s WHERE %s LIMIT 1", key[0], key[1], key[2], r.mine())))
		if err != nil && !notOfColumnType(err) {
			return nil, err
		}
		if err == nil && len(found[0]) > 0 {
			dependents = append(dependents, "rows of table "+key[0])
		}
	}
	return dependents, nil
}

func (r SharedRows) noColumn() error {
	return fmt.Errorf("no shared table has the column %q, so the tenant's rows cannot be found; set Config.TenantColumn (--tenant-column)", r.Column)
}

// notOfColumnType reports an ID that the column cannot hold, and so no row has.
func notOfColumnType(err error) bool {
	return sqlstate.Is(err, sqlstate.InvalidTextRepresentation, sqlstate.NumericValueOutOfRange)
}

// Delete removes the rows in batches, from the tables that refer to others
// first. It can be run again.
func (r SharedRows) Delete(ctx context.Context, s *engine.Session) error {
	replies, err := s.Send(ctx, r.enter(),
		r.catalog("SELECT oid::regclass FROM pg_class WHERE NOT relispartition AND oid IN ("+keyed+") ORDER BY oid DESC"),
		r.catalog("SELECT conrelid::regclass, confrelid::regclass FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 AND conrelid IN ("+keyed+")"))
	if err != nil {
		return err
	}
	tables := slices.Concat(replies[1]...)
	if len(tables) == 0 {
		return r.noColumn()
	}
	// A trigger may write rows of the tenant's to a table that was already emptied.
	for range 5 {
		total := 0
		for _, group := range deletionOrder(tables, replies[2]) {
			// Lifting the policies locks the table for all, so that comes last, for what they hide.
			for _, unforced := range []bool{false, true} {
				for n := -1; n != 0; total += n {
					if n, err = r.deleteBatch(ctx, s, group, unforced); err != nil {
						return err
					}
				}
			}
		}
		if total == 0 {
			return nil
		}
	}
	return errors.New("triggers keep writing rows for the tenant as others are deleted")
}

// deletion is tables to delete from in one statement. Rows that refer to each
// other in a cycle have to go all at once.
type deletion struct {
	tables []string
	cyclic bool
}

// deletionOrder puts each table before those that it refers to. A reference is a pair of tables.
func deletionOrder(tables []string, references [][]string) []deletion {
	var order []deletion
	for tables = slices.Clone(tables); len(tables) > 0; {
		free := slices.IndexFunc(tables, func(table string) bool {
			return !slices.ContainsFunc(references, func(ref []string) bool { return ref[1] == table && ref[0] != table && slices.Contains(tables, ref[0]) })
		})
		if free < 0 {
			return append(order, deletion{tables, true})
		}
		table := tables[free]
		order = append(order, deletion{[]string{table}, slices.ContainsFunc(references, func(ref []string) bool { return ref[0] == table && ref[1] == table })})
		tables = slices.Delete(tables, free, free+1)
	}
	return order
}

// deleteBatch returns how many rows it deleted. The tenant's own referring rows
// are gone by then, so any further row that a cascade takes is another tenant's.
func (r SharedRows) deleteBatch(ctx context.Context, s *engine.Session, d deletion, unforced bool) (int, error) {
	var deletes, counts, left []string
	for i, table := range d.tables {
		where := r.mine()
		if !d.cyclic {
			where += fmt.Sprintf(" AND t.ctid = ANY (ARRAY(SELECT t.ctid FROM %s t WHERE %s LIMIT %d))", table, r.mine(), rowBatch)
		}
		deletes = append(deletes, fmt.Sprintf("d%d AS (DELETE FROM %s t WHERE %s RETURNING 1)", i, table, where))
		counts = append(counts, fmt.Sprintf("(SELECT count(*) FROM d%d)", i))
		left = append(left, fmt.Sprintf("EXISTS (SELECT FROM %s t WHERE %s)", table, r.mine()))
	}
	forced, err := s.Send(ctx, sqltext.Stmt("BEGIN"), sqltext.Stmt(`SELECT format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', oid::regclass),
		format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', oid::regclass) FROM pg_class WHERE relforcerowsecurity AND $2 AND oid = ANY ($1::regclass[])`,
		sqltext.Array(d.tables), strconv.FormatBool(unforced)))
	if err != nil {
		return 0, err
	}
	deleted := r.catalog("SELECT coalesce(sum(pg_stat_get_xact_tuples_deleted(oid)), 0) FROM (" + keyed + ") k")
	replies, err := s.Send(ctx, append(column(forced[1], 0), deleted,
		sqltext.Stmt("WITH "+strings.Join(deletes, ", ")+" SELECT "+strings.Join(counts, " + ")), sqltext.Stmt("SET CONSTRAINTS ALL IMMEDIATE"), deleted,
		sqltext.Stmt("SELECT ("+strings.Join(left, " OR ")+")::int"))...)
	number := func(i int) int {
		n, _ := strconv.Atoi(replies[len(forced[1])+i].Value())
		return n
	}
	switch tables := strings.Join(d.tables, ", "); {
	case err != nil:
	case number(3)-number(0) > number(1):
		err = fmt.Errorf("deleting its rows from %s would cascade to rows of other tenants that refer to them; change those first", tables)
	case unforced && number(1) == 0 && number(4) > 0:
		err = fmt.Errorf("a trigger or rule keeps its rows in %s from being deleted", tables)
	default:
		_, err = s.Send(ctx, append(column(forced[1], 1), sqltext.Stmt("COMMIT"))...)
		return number(1), err
	}
	if _, rollbackErr := s.Send(ctx, sqltext.Stmt("ROLLBACK")); notOfColumnType(err) && len(d.tables) == 1 {
		return 0, rollbackErr
	}
	return 0, err
}
