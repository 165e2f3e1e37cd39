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
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// SharedRows is one tenant's rows in shared tables: those whose Column holds its ID.
// A policy alone cannot say which they are, as it may also show rows that all share.
type SharedRows struct {
	Schema           string
	Shared           []string
	Column, TenantID string
}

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

// mine is the condition for the tenant's rows of table t. The ID takes the column's type.
func (r SharedRows) mine() string {
	return "t." + sqltext.Ident(r.Column) + " = " + sqltext.Literal(r.TenantID)
}

// Dependents names the tables outside the schema with rows that refer to the tenant's.
func (r SharedRows) Dependents(ctx context.Context, s *engine.Session) ([]string, error) {
	replies, err := s.Send(ctx, r.enter(), r.catalog(`SELECT k.conrelid::regclass, k.confrelid::regclass,
			(SELECT string_agg(format('o.%I = t.%I', a.attname, b.attname), ' AND ') FROM unnest(k.conkey, k.confkey) u (here, there)
				JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = here JOIN pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = there)
		FROM pg_constraint k WHERE k.contype = 'f' AND k.conparentid = 0 AND k.connamespace <> to_regnamespace($1) AND k.confrelid IN (`+keyed+`)`))
	if err != nil {
		return nil, err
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

// notOfColumnType reports an ID that the column cannot hold, and so no row has.
func notOfColumnType(err error) bool {
	return engine.SQLState(err) == "22P02" || engine.SQLState(err) == "22003"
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
	// A trigger may write rows of the tenant's to a table that was already emptied.
	for range 5 {
		total := 0
		for _, group := range deletionOrder(tables, replies[2]) {
			for n := -1; n != 0; total += n {
				if n, err = r.deleteBatch(ctx, s, group); err != nil {
					return err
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
func (r SharedRows) deleteBatch(ctx context.Context, s *engine.Session, d deletion) (int, error) {
	var deletes, counts []string
	for i, table := range d.tables {
		where := r.mine()
		if !d.cyclic {
			where += fmt.Sprintf(" AND t.ctid = ANY (ARRAY(SELECT t.ctid FROM %s t WHERE %s LIMIT %d))", table, r.mine(), rowBatch)
		}
		deletes = append(deletes, fmt.Sprintf("d%d AS (DELETE FROM %s t WHERE %s RETURNING 1)", i, table, where))
		counts = append(counts, fmt.Sprintf("(SELECT count(*) FROM d%d)", i))
	}
	deleted := r.catalog("SELECT coalesce(sum(pg_stat_get_xact_tuples_deleted(oid)), 0) FROM (" + keyed + ") k")
	replies, err := s.Send(ctx, sqltext.Stmt("BEGIN"), deleted,
		sqltext.Stmt("WITH "+strings.Join(deletes, ", ")+" SELECT "+strings.Join(counts, " + ")), deleted)
	var n [4]int
	for i, reply := range replies {
		n[i], _ = strconv.Atoi(reply.Value())
	}
	if err == nil && n[3]-n[1] > n[2] {
		err = fmt.Errorf("deleting its rows from %s would cascade to rows of other tenants that refer to them; change those first", strings.Join(d.tables, ", "))
	}
	if err != nil {
		_, rollbackErr := s.Send(ctx, sqltext.Stmt("ROLLBACK"))
		if notOfColumnType(err) && len(d.tables) == 1 {
			return 0, rollbackErr
		}
		return 0, err
	}
	_, err = s.Send(ctx, sqltext.Stmt("COMMIT"))
	return n[2], err
}
