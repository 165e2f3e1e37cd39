package rehearse

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// sight is a schema at one moment.
type sight struct {
	structure inspect.Structure
	// relations holds its tables and indexes by OID.
	relations map[string]relation
	// columns holds the identity of each column of a table, and "" for each of a view, by full name.
	columns map[string]string
}

type relation struct {
	name, file string
	// table is the OID of an index's table, and "" for a table.
	table string
}

// look reads a schema. Inside a transaction, it leaves the settings as they were.
func look(ctx context.Context, session *engine.Session, schema string, shared []string) (s sight, err error) {
	if session.PgConn().TxStatus() == 'T' {
		if _, err := session.Send(ctx, sqltext.Stmt("SAVEPOINT look")); err != nil {
			return s, err
		}
		defer func() { _, _ = session.Send(ctx, sqltext.Stmt("ROLLBACK TO look"), sqltext.Stmt("RELEASE look")) }()
	}
	if s.structure, err = inspect.Read(ctx, session.Pgx(), schema, shared); err != nil {
		return s, err
	}
	s.structure = s.structure.Designed()
	replies, err := session.Send(ctx, sqltext.Stmt(`SELECT oid, relname, relfilenode, NULL FROM pg_class WHERE relkind IN ('r', 'p') AND oid = ANY (`+inspect.Relations+`)
		UNION ALL SELECT oid, relname, relfilenode, indrelid FROM pg_index JOIN pg_class ON oid = indexrelid WHERE relkind = 'i' AND indrelid = ANY (`+inspect.Relations+`)`,
		sqltext.Ident(schema)), sqltext.Stmt(`SELECT relname || '.' || attname, CASE WHEN relkind IN ('r', 'p') THEN attrelid || '.' || attnum END
		FROM pg_attribute JOIN pg_class c ON c.oid = attrelid WHERE attrelid = ANY (`+inspect.Relations+`) AND attnum > 0 AND NOT attisdropped
			AND relkind IN ('r', 'p', 'v', 'm') AND NOT relispartition`, sqltext.Ident(schema)))
	if err != nil {
		return s, err
	}
	s.relations, s.columns = map[string]relation{}, map[string]string{}
	for _, row := range replies[1] {
		s.columns[row[0]] = row[1]
	}
	for _, row := range replies[0] {
		s.relations[row[0]] = relation{name: row[1], file: row[2], table: row[3]}
	}
	return s, nil
}

// hazards reports what a file did to the tables that were there before it.
func (r *report) hazards(f *source.File, before, after sight) {
	for _, oid := range slices.Sorted(maps.Keys(after.relations)) {
		now := after.relations[oid]
		was, existed := before.relations[oid]
		table, onOld := before.relations[now.table]
		switch {
		case now.table == "" && existed && was.file != now.file:
			r.add(f, source.Rewrite, false, "it rewrites table %s, which blocks its reads and writes for as long as that takes", now.name)
		case onOld && (!existed || was.file != now.file) && table.file == after.relations[now.table].file && !builtConcurrently(f, now.name, table.name):
			r.add(f, source.BlockingIndex, false, "it builds index %s while blocking writes to table %s; use CREATE INDEX CONCURRENTLY in a NO TRANSACTION file", now.name, table.name)
		}
	}
	if f.Contract {
		return
	}
	for _, oid := range slices.Sorted(maps.Keys(before.relations)) {
		if was := before.relations[oid]; was.table == "" && after.relations[oid].name != was.name {
			r.add(f, source.Destructive, true, "it drops or renames table %s"+contractRemedy, was.name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(before.columns)) {
		table, _, _ := strings.Cut(before.columns[name], ".")
		now, kept := after.columns[name]
		// A table that has gone was reported whole, and so is a view below.
		owner, _, _ := strings.Cut(name, ".")
		_, isView := after.structure.Objects[inspect.Key{Kind: "view", Name: owner}]
		if stays := table == "" && isView || table != "" && after.relations[table].name == before.relations[table].name; stays && (!kept || table != "" && now != before.columns[name]) {
			r.add(f, source.Destructive, true, "it drops or renames column %s"+contractRemedy, name)
		}
	}
	for _, d := range inspect.Diff(before.structure, after.structure) {
		_, oldColumn := before.structure.Objects[inspect.Key{Kind: "column", Name: d.Name}]
		switch {
		case d.Change == inspect.Missing && strings.HasSuffix(d.Kind, "view"):
			r.add(f, source.Destructive, true, "it drops or renames %s"+contractRemedy, d.Key)
		case d.Change == inspect.Changed && d.Kind == "column" && !widens(d.Want, d.Got):
			r.add(f, source.Destructive, true, "it narrows %s from %s to %s"+contractRemedy, d.Key, d.Want, d.Got)
		case d.Change == inspect.Extra && d.Kind == "not null" && oldColumn:
			r.add(f, source.Destructive, true, "it narrows column %s to NOT NULL"+contractRemedy, d.Name)
		}
	}
}

const contractRemedy = ", which an older build may still use; add `-- +tenantmig contract`, so that the file waits for such builds to stop"

func builtConcurrently(f *source.File, index, table string) bool {
	return slices.ContainsFunc(f.Up.Steps, func(s source.Step) bool {
		return s.Kind == source.Repeatable && strings.HasPrefix(strings.ToUpper(s.Commands[0].SQL), "REINDEX") || s.RunDB != nil ||
			s.Kind == source.Index && (sqltext.Truncate(s.IndexName) == index || s.IndexName == "" && strings.HasSuffix(s.Table, sqltext.Ident(table)))
	})
}

var typeModifiers = regexp.MustCompile(`\((\d+)(?:,(\d+))?\)`)

// widens reports whether every value of one type fits in another.
func widens(from, to string) bool {
	from, _, _ = strings.Cut(from, " COLLATE ")
	to, _, _ = strings.Cut(to, " COLLATE ")
	parse := func(text string) (base string, size, scale int) {
		size = 1 << 30
		if m := typeModifiers.FindStringSubmatch(text); m != nil {
			size, _ = strconv.Atoi(m[1])
			scale, _ = strconv.Atoi(m[2])
		}
		return strings.Replace(typeModifiers.ReplaceAllString(text, ""), "character varying", "text", 1), size, scale
	}
	fromBase, fromSize, fromScale := parse(from)
	toBase, toSize, toScale := parse(to)
	if fromBase == toBase {
		return toSize == 1<<30 || toSize-toScale >= fromSize-fromScale && toScale >= fromScale
	}
	if digits, whole := map[string]int{"smallint": 5, "integer": 10, "bigint": 19}[fromBase]; whole && toBase == "numeric" {
		return toSize-toScale >= digits
	}
	if toBase == "text" && toSize == 1<<30 {
		return true
	}
	for _, ladder := range [][]string{{"smallint", "integer", "bigint"}, {"real", "double precision"}, {"character", "text"}} {
		if i := slices.Index(ladder, fromBase); i >= 0 && slices.Index(ladder, toBase) > i {
			return toSize >= fromSize
		}
	}
	return false
}

// surroundings is everything in a database but the scratch schemas and the extensions.
type surroundings struct {
	schemas map[string]inspect.Structure
	// loose names the objects that are in no schema, and the schemas.
	loose []string
}

func (s *Stage) surroundings(ctx context.Context) (all surroundings, err error) {
	all.schemas = map[string]inspect.Structure{}
	err = s.with(ctx, func(session *engine.Session) error {
		replies, err := session.Send(ctx,
			sqltext.Stmt(`SELECT nspname, nspname = ANY ($2::name[]) OR EXISTS (SELECT FROM pg_extension WHERE extnamespace = n.oid) FROM pg_namespace n
				WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND NOT starts_with(nspname, $1)`, ScratchPrefix, sqltext.Array(s.Shared)),
			sqltext.Stmt(`SELECT 'event trigger ' || evtname FROM pg_event_trigger UNION ALL SELECT 'publication ' || pubname FROM pg_publication
				UNION ALL SELECT format('the grant %s on schema public', unnest(nspacl)) FROM pg_namespace WHERE nspname = 'public'
				UNION ALL SELECT 'setting ' || unnest(setconfig) FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase AND datname = current_database()`))
		if err != nil {
			return err
		}
		all.loose = slices.Concat(replies[1]...)
		for _, row := range replies[0] {
			if row[1] != "t" {
				all.loose = append(all.loose, "schema "+row[0])
			}
			if all.schemas[row[0]], err = inspect.Read(ctx, session.Pgx(), row[0], s.Shared); err != nil {
				return err
			}
		}
		return nil
	})
	return all, err
}

// changes describes how after differs from before.
func (before surroundings) changes(after surroundings) []string {
	var changes []string
	for _, name := range slices.Concat(before.loose, after.loose) {
		if slices.Contains(before.loose, name) != slices.Contains(after.loose, name) {
			changes = append(changes, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(after.schemas)) {
		was := before.schemas[name]
		was.Schema = name
		for _, d := range inspect.Diff(was, after.schemas[name]) {
			changes = append(changes, fmt.Sprintf("%s in schema %s", d.Key, name))
		}
	}
	return changes
}

// outsideWrites names what the open transaction has written outside a schema:
// rows, and what belongs to the whole server. With ddl it names changes to tables
// and functions too, for where comparing the surroundings afterwards is too late.
func outsideWrites(ctx context.Context, session *engine.Session, schema string, ddl bool) ([]string, error) {
	replies, err := session.Send(ctx, sqltext.Stmt(`SELECT CASE WHEN c.relisshared THEN $2 WHEN c.oid IS NULL THEN 'a table that it drops'
			ELSE format('%s%s.%I', CASE mode WHEN 'RowExclusiveLock' THEN 'the rows of ' END, relnamespace::regnamespace, relname) END
		FROM pg_catalog.pg_locks l LEFT JOIN pg_catalog.pg_class c ON c.oid = l.relation
		WHERE pid = pg_backend_pid() AND (mode = 'RowExclusiveLock' OR $3 AND mode = 'AccessExclusiveLock') AND (
			c.relisshared AND relkind = 'r' AND c.oid <> 'pg_shdepend'::regclass
			OR l.relation >= 16384 AND relnamespace <> $1::regnamespace AND relkind IN ('r', 'p', 'S', 'v', 'm') AND relpersistence <> 't'
			OR $3 AND c.oid IS NULL AND l.relation < $1::regnamespace::oid)
		UNION SELECT 'function ' || oid::regprocedure FROM pg_catalog.pg_proc WHERE $3 AND pronamespace <> $1::regnamespace AND xmin = pg_current_xact_id()::xid`,
		sqltext.Ident(schema), wholeServer, strconv.FormatBool(ddl)))
	if err != nil {
		return nil, err
	}
	return slices.Concat(replies[0]...), nil
}

const wholeServer = "roles or settings of the whole server"
