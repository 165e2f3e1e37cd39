package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Delete removes the rows in batches, from the tables that refer to others
// first. It can be run again.
func (r SharedRows) Delete(ctx context.Context, s *engine.Session) error {
	r, err := r.findSides(ctx, s)
	if err != nil {
		return err
	}
	replies, err := s.Send(ctx, r.enter(), r.catalog(keyedTablesSQL), r.catalog(referencesSQL))
	if err != nil {
		return err
	}
	tables, referenceRows := slices.Concat(replies[1]...), replies[2]
	if len(tables) == 0 {
		return r.checkNoOtherColumn(ctx, s)
	}
	var references []reference
	for _, row := range referenceRows {
		references = append(references, reference{from: row[0], to: row[1]})
	}
	// A trigger may write rows of the tenant's to a table that was already emptied.
	for range deletePasses {
		total := 0
		for _, group := range deletionOrder(tables, references) {
			n, err := r.deleteAll(ctx, s, group)
			if err != nil {
				return err
			}
			total += n
		}
		if total == 0 {
			return r.checkViews(ctx, s)
		}
	}
	return errors.New("triggers keep writing rows for the tenant as others are deleted")
}

// reference is a foreign key from one table to another, or to itself.
type reference struct{ from, to string }

// deletion is tables to delete from in one statement. Rows that refer to each
// other in a cycle have to go all at once.
type deletion struct {
	tables []string
	cyclic bool
}

// deletionOrder puts each table before those that it refers to.
func deletionOrder(tables []string, references []reference) []deletion {
	remaining := slices.Clone(tables)
	unreferenced := func(table string) bool {
		return !slices.ContainsFunc(references, func(ref reference) bool {
			return ref.to == table && ref.from != table && slices.Contains(remaining, ref.from)
		})
	}
	var order []deletion
	for len(remaining) > 0 {
		next := slices.IndexFunc(remaining, unreferenced)
		if next < 0 {
			return append(order, deletion{tables: remaining, cyclic: true})
		}
		table := remaining[next]
		refersToItself := slices.Contains(references, reference{from: table, to: table})
		order = append(order, deletion{tables: []string{table}, cyclic: refersToItself})
		remaining = slices.Delete(remaining, next, next+1)
	}
	return order
}

// policyMode tells whether row-level security binds the tables' owner during a batch.
type policyMode uint8

const (
	underPolicies policyMode = iota
	policiesLifted
)

// deleteAll runs batches until none finds a row, and returns how many rows they deleted.
func (r SharedRows) deleteAll(ctx context.Context, s *engine.Session, d deletion) (int, error) {
	total := 0
	// Lifting the policies locks the table for all, so that comes last, for what they hide.
	for _, mode := range []policyMode{underPolicies, policiesLifted} {
		for {
			n, err := r.deleteBatch(ctx, s, d, mode)
			if err != nil {
				return 0, err
			}
			if n == 0 {
				break
			}
			total += n
		}
	}
	return total, nil
}

// deleteBatch returns how many rows it deleted. It lifts only the policies that may hide some.
func (r SharedRows) deleteBatch(ctx context.Context, s *engine.Session, d deletion, mode policyMode) (int, error) {
	if mode == underPolicies {
		return r.commitBatch(ctx, s, d, mode, nil, nil)
	}
	hiding, err := r.mayHide(ctx, s, d.tables)
	if err != nil {
		return 0, err
	}
	var deleted int
	err = whileLifting(ctx, s, hiding, func(lift, restore []sqltext.Statement) (err error) {
		deleted, err = r.commitBatch(ctx, s, d, mode, lift, restore)
		return err
	})
	return deleted, err
}

// commitBatch is one try of deleteBatch. The tenant's own referring rows are gone
// by then, so any further row that a cascade takes is another tenant's.
func (r SharedRows) commitBatch(
	ctx context.Context, s *engine.Session, d deletion, mode policyMode, lift, restore []sqltext.Statement,
) (int, error) {
	if _, err := s.Send(ctx, sqltext.Stmt("BEGIN")); err != nil {
		return 0, err
	}
	result, err := r.tryBatch(ctx, s, d, lift)
	tables := strings.Join(d.tables, ", ")
	switch {
	case err != nil:
	case result.cascaded > 0:
		err = fmt.Errorf("deleting its rows from %s would cascade to rows of other tenants that refer to them; "+
			"change those first", tables)
	case mode == policiesLifted && result.deleted == 0 && result.anyLeft:
		err = fmt.Errorf("a trigger or rule keeps its rows in %s from being deleted", tables)
	default:
		_, err = s.Send(ctx, append(restore, sqltext.Stmt("COMMIT"))...)
		return result.deleted, err
	}
	_, rollbackErr := s.Send(ctx, sqltext.Stmt("ROLLBACK"))
	if notOfColumnType(err) && len(d.tables) == 1 {
		return 0, rollbackErr
	}
	return 0, err
}

// batchResult is what a batch has done, before it commits.
type batchResult struct {
	deleted, cascaded int
	anyLeft           bool
}

// tryBatch runs lift and then one batch, in the open transaction.
func (r SharedRows) tryBatch(
	ctx context.Context, s *engine.Session, d deletion, lift []sqltext.Statement,
) (batchResult, error) {
	var deletes, counts, left []string
	for i, table := range d.tables {
		where := r.mine()
		if !d.cyclic {
			where += fmt.Sprintf(" AND t.ctid = ANY (ARRAY(SELECT t.ctid FROM %s t WHERE %s LIMIT %d))",
				table, r.mine(), rowBatch)
		}
		deletes = append(deletes, fmt.Sprintf("d%d AS (DELETE FROM %s t WHERE %s RETURNING 1)", i, table, where))
		counts = append(counts, fmt.Sprintf("(SELECT count(*) FROM d%d)", i))
		left = append(left, fmt.Sprintf("EXISTS (SELECT FROM %s t WHERE %s)", table, r.mine()))
	}
	const (
		totalBefore = iota
		deleted
		constraints
		totalAfter
		anyLeft
	)
	batch := []sqltext.Statement{
		totalBefore: r.catalog(deletedSQL),
		deleted:     sqltext.Stmt("WITH " + strings.Join(deletes, ", ") + " SELECT " + strings.Join(counts, " + ")),
		constraints: sqltext.Stmt("SET CONSTRAINTS ALL IMMEDIATE"),
		totalAfter:  r.catalog(deletedSQL),
		anyLeft:     sqltext.Stmt("SELECT (" + strings.Join(left, " OR ") + ")::int"),
	}
	replies, err := s.Send(ctx, slices.Concat(lift, batch)...)
	if err != nil {
		return batchResult{}, err
	}
	number := func(i int) int {
		n, _ := strconv.Atoi(replies[len(lift)+i].Value())
		return n
	}
	return batchResult{
		deleted:  number(deleted),
		cascaded: number(totalAfter) - number(totalBefore) - number(deleted),
		anyLeft:  number(anyLeft) > 0,
	}, nil
}
