package inspect

import (
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// The body of a PL/pgSQL function needs what it names only when it runs. This file finds
// the functions that never will: those that a history drops, replaces or detaches unused.

// action is a kind of command.
type action int

const (
	// runs is any command that may call a function or fire a trigger.
	runs action = iota
	// describes is one that cannot.
	describes
	createsFunction
	dropsFunction
	createsTrigger
	dropsTrigger
	dropsTable
)

// effect is what a command does to functions and triggers.
type effect struct {
	action action
	// name is that of the function or the trigger, and table that of the trigger's table or the dropped one.
	name, table mention
	// calls is a trigger's function.
	calls mention
	// arguments is a function's list of them, as written.
	arguments string
	// late is set for a function whose body is not resolved until it runs.
	late bool
}

func (ts tokens) effect() effect {
	kind := 1
	if ts.is(1, "or") {
		kind = 3
	}
	if ts.is(kind, "constraint") {
		kind++
	}
	at := kind + 1
	if ts.is(at, "if") {
		at += 2
	}
	creates, drops := ts.is(0, "create"), ts.is(0, "drop")
	switch {
	case ts.is(0, "comment", "grant", "revoke"), creates && ts.is(kind, "index", "unique"):
		return effect{action: describes}
	case !creates && !drops || !ts.isName(at):
		return effect{}
	}
	name, end := ts.name(at)
	after := func(words ...string) (m mention) {
		for i := end; i < len(ts); i++ {
			if ts.is(i, words...) && ts.isName(i+1) {
				m, _ = ts.name(i + 1)
				break
			}
		}
		return m
	}
	switch function := ts.is(kind, "function", "procedure"); {
	case function && creates:
		late := after("language").name == "plpgsql"
		return effect{action: createsFunction, name: name, arguments: ts.group(end), late: late}
	case function:
		return effect{action: dropsFunction, name: name, arguments: ts.group(end)}
	case ts.is(kind, "trigger") && creates:
		return effect{action: createsTrigger, name: name, table: after("on"), calls: after("function", "procedure")}
	case ts.is(kind, "trigger"):
		return effect{action: dropsTrigger, name: name, table: after("on")}
	case ts.is(kind, "table") && drops:
		return effect{action: dropsTable, table: name}
	}
	return effect{}
}

// group returns the words within the parenthesis that opens at i, or "".
func (ts tokens) group(i int) string {
	var words []string
	for depth := 0; ts.is(i, "(") || depth > 0 && i < len(ts); i++ {
		if ts.is(i, "(") {
			depth++
		} else if ts.is(i, ")") {
			depth--
		}
		words = append(words, strings.ToLower(ts[i].Text))
	}
	return strings.Join(words, " ")
}

// function is one definition in a history.
type function struct {
	effect
	// called is set once a command may have run it.
	called, gone bool
	// attached holds the index of each command that made a trigger for it.
	attached []int
}

// replay is the state of a history's functions and triggers.
type replay struct {
	// functions is by the index of the command that defines each, and standing by name.
	functions map[int]*function
	standing  map[mention][]*function
	triggers  []effect
}

func (r *replay) step(i int, t *text) {
	e := t.effect
	dropTriggers := func(match func(effect) bool) { r.triggers = slices.DeleteFunc(r.triggers, match) }
	switch e.action {
	case createsFunction:
		r.drop(e.name, func(f *function) bool { return f.arguments == e.arguments })
		r.noteCalls(t)
		r.functions[i] = &function{effect: e}
		r.standing[e.name] = append(r.standing[e.name], r.functions[i])
	case dropsFunction:
		only := len(r.standing[e.name]) == 1
		r.drop(e.name, func(f *function) bool { return only || f.arguments == e.arguments })
		dropTriggers(func(trigger effect) bool { return only && trigger.calls == e.name })
	case createsTrigger:
		r.triggers = append(r.triggers, e)
		for _, f := range r.standing[e.calls] {
			f.attached = append(f.attached, i)
		}
	case dropsTrigger:
		dropTriggers(func(trigger effect) bool { return trigger.name == e.name && trigger.table == e.table })
	case dropsTable:
		dropTriggers(func(trigger effect) bool { return trigger.table == e.table })
	case runs:
		r.noteCalls(t)
	case describes:
	}
}

func (r *replay) drop(name mention, match func(*function) bool) {
	r.standing[name] = slices.DeleteFunc(r.standing[name], func(f *function) bool {
		f.gone = match(f)
		return f.gone
	})
}

// noteCalls marks the functions that a text names, and those of the triggers on the tables that it writes.
func (r *replay) noteCalls(t *text) {
	call := func(name mention) {
		for _, f := range r.standing[name] {
			f.called = true
		}
	}
	for _, m := range t.mentions {
		name := mention{schema: m.schema, name: m.name}
		call(name)
		if !slices.ContainsFunc(t.rights[m], func(right string) bool { return right != "SELECT" }) {
			continue
		}
		for _, trigger := range r.triggers {
			if trigger.table == name {
				call(trigger.calls)
			}
		}
	}
}

// mayRun reports whether a function runs during the history, or can afterwards.
func (r *replay) mayRun(f *function) bool {
	fires := slices.ContainsFunc(r.triggers, func(trigger effect) bool { return trigger.calls == f.name })
	return f.called || !f.gone && (fires || len(f.attached) == 0)
}

// inForce returns the commands from one index up to another, and the functions that
// those make triggers for, less what the bodies of functions that never run name.
func (t *Texts) inForce(from, to int) []*text {
	r := replay{functions: map[int]*function{}, standing: map[mention][]*function{}}
	for i, one := range t.all {
		r.step(i, one)
	}
	within := func(i int) bool { return from <= i && i < to }
	var texts []*text
	for i, one := range t.all[:to] {
		f := r.functions[i]
		if !within(i) && (f == nil || !slices.ContainsFunc(f.attached, within)) {
			continue
		}
		if f != nil && f.late && !r.mayRun(f) {
			idle := *one
			idle.mentions = slices.DeleteFunc(slices.Clone(one.mentions), func(m mention) bool {
				return !one.declared[m]
			})
			one = &idle
		}
		texts = append(texts, one)
	}
	return texts
}

// inUse returns the structure less the trigger functions that nothing in it names.
func (s Structure) inUse() Structure {
	return s.Without(func(key Key, o Object) bool {
		if key.Kind != "function" || !strings.HasPrefix(o.Definition, "() RETURNS trigger ") {
			return false
		}
		for other, user := range s.Objects {
			mayUse := other != key && (other.Kind == "trigger" || other.Kind == "function")
			if mayUse && sqltext.Mentions(user.Definition, strings.TrimSuffix(key.Name, "()")) {
				return false
			}
		}
		return true
	})
}
