package engine

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// primaryKey writes the SQL that divides a table into ranges.
type primaryKey struct {
	// table and columns are quoted.
	table          string
	columns, types []string
	// rows estimates the table's size.
	rows float64
}

const (
	keySQL = `SELECT attname, pg_catalog.format_type(atttypid, atttypmod),
			CASE WHEN attgenerated <> '' THEN pg_catalog.pg_get_expr(adbin, adrelid) END
		FROM pg_catalog.pg_index
		CROSS JOIN pg_catalog.unnest(indkey::int2[]) WITH ORDINALITY k (number, position)
		JOIN pg_catalog.pg_attribute ON attrelid = indrelid AND attnum = k.number
		LEFT JOIN pg_catalog.pg_attrdef ON adrelid = indrelid AND adnum = k.number
		WHERE indrelid = $1::regclass AND indisprimary AND k.position <= indnkeyatts ORDER BY k.position`
	// rowsSQL needs no statistics: without them, it takes a page for a hundred rows.
	rowsSQL = `WITH RECURSIVE tree (id) AS (
			SELECT $1::regclass::oid UNION SELECT inhrelid FROM pg_catalog.pg_inherits, tree WHERE inhparent = id)
		SELECT sum(coalesce(nullif(greatest(reltuples, pg_catalog.pg_stat_get_live_tuples(oid), 0), 0),
			pg_catalog.pg_relation_size(oid) / 82))
		FROM pg_catalog.pg_class, tree WHERE oid = id AND relkind = 'r'`
)

func (r *run) readKey(ctx context.Context, statement source.Range) (primaryKey, error) {
	key := primaryKey{table: statement.Table}
	replies, err := r.Send(ctx, sqltext.Stmt(keySQL, key.table), sqltext.Stmt(rowsSQL, key.table))
	if err != nil {
		return key, err
	}
	key.rows, _ = strconv.ParseFloat(replies[1].Value(), 64)
	var decisive []string
	for _, row := range replies[0] {
		name, generatedAs := row[0], row[2]
		key.columns, key.types = append(key.columns, sqltext.Ident(name)), append(key.types, row[1])
		decisive = append(decisive, name)
		for _, column := range statement.Assigned {
			if sqltext.Mentions(generatedAs, column) {
				decisive = append(decisive, column)
			}
		}
	}
	return key, statement.CheckKey(decisive)
}

// list names the columns from one on, each between two texts.
func (k primaryKey) list(from int, before, after string) string {
	return before + strings.Join(k.columns[from:], after+", "+before) + after
}

// compare compares the columns from one on with a key's values.
func (k primaryKey) compare(alias string, from int, operator string, values []string) string {
	var literals []string
	for i := from; i < len(values); i++ {
		literals = append(literals, k.literal(values, i))
	}
	return fmt.Sprintf("(%s) %s (%s)", k.list(from, alias+".", ""), operator, strings.Join(literals, ", "))
}

func (k primaryKey) literal(values []string, i int) string {
	return sqltext.Literal(values[i]) + "::" + k.types[i]
}

// lastSQL yields the highest key. USING makes the order that of the operators which the ranges compare by.
func (k primaryKey) lastSQL() string {
	return fmt.Sprintf("SELECT %s FROM %s t ORDER BY %s LIMIT 1",
		k.list(0, "t.", ""), k.table, k.list(0, "t.", " USING >"))
}

// endSQL yields whether the key that lies size rows after a place is at or past the last, and that key.
func (k primaryKey) endSQL(at place, size int) string {
	remaining := "true"
	if at.After != nil {
		remaining = k.compare("t", 0, ">", at.After)
	}
	columns := k.list(0, "t.", "")
	next := fmt.Sprintf("SELECT %s FROM %s t WHERE %s ORDER BY %s OFFSET %d LIMIT 1",
		columns, k.table, remaining, k.list(0, "t.", " USING <"), size-1)
	return fmt.Sprintf("SELECT %s, %s FROM (%s) t", k.compare("t", 0, ">=", at.Last), columns, next)
}

// between is the condition on the rows above after, which may be nil, and up to end.
func (k primaryKey) between(alias string, after, end []string) string {
	if after == nil {
		return "(" + k.compare(alias, 0, "<=", end) + ")"
	}
	// An index scan ends by a row's first column alone, so those that both ends share are compared apart.
	var conditions []string
	shared := 0
	for ; shared < len(end)-1 && after[shared] == end[shared]; shared++ {
		conditions = append(conditions, alias+"."+k.columns[shared]+" = "+k.literal(end, shared))
	}
	conditions = append(conditions, k.compare(alias, shared, ">", after), k.compare(alias, shared, "<=", end))
	return "(" + strings.Join(conditions, " AND ") + ")"
}
