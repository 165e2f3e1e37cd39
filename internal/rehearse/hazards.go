package rehearse

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// hazards reports what a file did to the tables that were there before it.
func (r *report) hazards(f *source.File, before, after schemaState) {
	r.blocking(f, before, after)
	r.strayPaths(f, before.structure, after.structure)
	r.adviseBatch(f, before.structure, after.structure)
	r.adviseBackground(f, before.structure)
	if !f.Contract {
		r.destructive(f, before, after)
	}
}

// strayPaths reports functions that a file leaves with a search path that lacks the tenant's schema.
func (r *report) strayPaths(f *source.File, before, after inspect.Structure) {
	const remedy = "; use SET search_path FROM CURRENT"
	for _, name := range after.Names("function") {
		function := inspect.Key{Kind: "function", Name: name}
		oldPath, oldMissed := before.OwnPath(function)
		path, missed := after.OwnPath(function)
		missed = slices.DeleteFunc(missed, func(name string) bool { return slices.Contains(oldMissed, name) })
		switch {
		case len(missed) > 0:
			r.fail(f, source.OutsideSchema, "%s sets a search_path without the tenant's schema, "+
				"so it looks for %s outside that"+remedy, function, strings.Join(missed, ", "))
		case slices.Contains(path, "public") && !slices.Contains(oldPath, "public"):
			r.warn(f, source.OutsideSchema, "%s sets its search_path to public, "+
				"so it and what it calls find none of the tenant's tables"+remedy, function)
		}
	}
}

// blocking reports work that holds a table's lock for as long as its rows take.
func (r *report) blocking(f *source.File, before, after schemaState) {
	for _, oid := range slices.Sorted(maps.Keys(after.relations)) {
		now := after.relations[oid]
		was, existed := before.relations[oid]
		rewritten := existed && was.file != now.file
		table, onOldTable := before.relations[now.table]
		built := onOldTable && (!existed || rewritten)
		tableRewritten := table.file != after.relations[now.table].file
		switch {
		case now.table == "" && rewritten:
			r.warn(f, source.Rewrite,
				"it rewrites table %s, which blocks its reads and writes for as long as that takes", now.name)
		case built && !tableRewritten && !builtConcurrently(f, now.name, table.name):
			r.warn(f, source.BlockingIndex, "it builds index %s while blocking writes to table %s; "+
				"use CREATE INDEX CONCURRENTLY in a NO TRANSACTION file", now.name, table.name)
		}
	}
}

// destructive reports changes that would break an older build.
func (r *report) destructive(f *source.File, before, after schemaState) {
	for _, oid := range slices.Sorted(maps.Keys(before.relations)) {
		was := before.relations[oid]
		if was.table == "" && after.relations[oid].name != was.name {
			r.fail(f, source.Destructive, "it drops or renames table %s"+contractRemedy, was.name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(before.columns)) {
		if columnLost(name, before, after) {
			r.fail(f, source.Destructive, "it drops or renames column %s"+contractRemedy, name)
		}
	}
	for _, d := range inspect.Diff(before.structure, after.structure) {
		_, oldColumn := before.structure.Objects[inspect.Key{Kind: "column", Name: d.Name}]
		switch {
		case d.Change == inspect.Missing && strings.HasSuffix(d.Kind, "view"):
			r.fail(f, source.Destructive, "it drops or renames %s"+contractRemedy, d.Key)
		case d.Change == inspect.Changed && d.Kind == "column" && !widens(d.Want, d.Got):
			r.fail(f, source.Destructive, "it narrows %s from %s to %s"+contractRemedy, d.Key, d.Want, d.Got)
		case d.Change == inspect.Extra && d.Kind == "not null" && oldColumn:
			r.fail(f, source.Destructive, "it narrows column %s to NOT NULL"+contractRemedy, d.Name)
		}
	}
}

// columnLost reports a column that has left a table or view that stays. One that has gone is reported whole.
func columnLost(name string, before, after schemaState) bool {
	was := before.columns[name]
	now, kept := after.columns[name]
	table, _, _ := strings.Cut(was, ".")
	if table == "" {
		view, _, _ := strings.Cut(name, ".")
		_, viewStays := after.structure.Objects[inspect.Key{Kind: "view", Name: view}]
		return viewStays && !kept
	}
	tableStays := after.relations[table].name == before.relations[table].name
	return tableStays && (!kept || now != was)
}

const contractRemedy = ", which an older build may still use; " +
	"add `-- +tenantmig contract`, so that the file waits for such builds to stop"

func builtConcurrently(f *source.File, index, table string) bool {
	return slices.ContainsFunc(f.Up.Steps, func(s source.Step) bool {
		switch {
		case s.RunDB != nil:
			return true
		case s.Kind == source.Repeatable:
			return strings.HasPrefix(strings.ToUpper(s.Commands[0].SQL), "REINDEX")
		case s.Kind == source.Index && s.IndexName == "":
			return strings.HasSuffix(s.Table, sqltext.Ident(table))
		}
		return s.Kind == source.Index && sqltext.Truncate(s.IndexName) == index
	})
}

var typeModifiers = regexp.MustCompile(`\((\d+)(?:,(\d+))?\)`)

// unlimited is the size of a type that declares none.
const unlimited = 1 << 30

// integerDigits is how many decimal digits each integer type may need.
var integerDigits = map[string]int{"smallint": 5, "integer": 10, "bigint": 19}

// wideningOrders lists types so that each holds the values of those before it.
var wideningOrders = [][]string{
	{"smallint", "integer", "bigint"},
	{"real", "double precision"},
	{"character", "text"},
}

// widens reports whether every value of one type fits in another.
func widens(from, to string) bool {
	from, _, _ = strings.Cut(from, " COLLATE ")
	to, _, _ = strings.Cut(to, " COLLATE ")
	parse := func(text string) (base string, size, scale int) {
		size = unlimited
		if m := typeModifiers.FindStringSubmatch(text); m != nil {
			size, _ = strconv.Atoi(m[1])
			scale, _ = strconv.Atoi(m[2])
		}
		return strings.Replace(typeModifiers.ReplaceAllString(text, ""), "character varying", "text", 1), size, scale
	}
	fromBase, fromSize, fromScale := parse(from)
	toBase, toSize, toScale := parse(to)
	if fromBase == toBase {
		digitsFit := toSize-toScale >= fromSize-fromScale && toScale >= fromScale
		return toSize == unlimited || digitsFit
	}
	if digits, whole := integerDigits[fromBase]; whole && toBase == "numeric" {
		return toSize-toScale >= digits
	}
	if toBase == "text" && toSize == unlimited {
		return true
	}
	for _, order := range wideningOrders {
		if i := slices.Index(order, fromBase); i >= 0 && slices.Index(order, toBase) > i {
			return toSize >= fromSize
		}
	}
	return false
}
