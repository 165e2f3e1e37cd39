package inspect

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// AnyNewRole stands for a role that owns nothing, and is granted every table.
const AnyNewRole = "public"

// SharedTables is a schema as its tenants' queries meet it.
type SharedTables struct {
	Schema, Column string
	// Shared follows the schema on the search path.
	Shared []string
	// Role is "" for the connection's own.
	Role string
}

//go:embed leak.sql
var waysSQL string

// way is one in which a role reaches a table.
type way struct {
	Table string
	// KeyType is the type of the table's tenant column, or "".
	KeyType string
	// Indirect marks a table that Bypasses does not look at, such as a partition.
	Indirect bool
	// Via is the view or function that leads there, if any.
	ViaKind, Via string
	// Unbound is set if no policy binds the role on this way.
	Unbound  bool
	Commands []string
	Policies string
}

// policy is one that applies on a way.
type policy struct {
	Name, Command string
	Permissive    bool
	Using, Check  string
	// Bound names the functions and tables that it uses, and whose answers depend on the tenant.
	Bound []string
}

// Leaks finds the holes that Bypasses does not: policies that pass another tenant's rows,
// and ways around the policies. It has the server evaluate each policy for a stranger's
// row. It changes nothing, and may be called inside a transaction.
func (s SharedTables) Leaks(ctx context.Context, conn *pgx.Conn) (holes []Hole, err error) {
	begin, end := "BEGIN", "ROLLBACK"
	if conn.PgConn().TxStatus() != 'I' {
		begin, end = "SAVEPOINT leaks", "ROLLBACK TO leaks; RELEASE leaks"
	}
	path := sqltext.Path(append([]string{s.Schema}, s.Shared...)...)
	begin += "; SET LOCAL jit = off; SET LOCAL row_security = on; SET LOCAL search_path = " + path
	if err := conn.PgConn().Exec(ctx, begin).Close(); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, conn.PgConn().Exec(ctx, end).Close()) }()

	rows, _ := conn.Query(ctx, waysSQL, pgx.QueryExecModeExec, sqltext.Ident(s.Schema), s.Role, s.Column, TenantSetting)
	ways, err := pgx.CollectRows(rows, pgx.RowToStructByPos[way])
	if err != nil {
		return nil, err
	}
	probe := &prober{SharedTables: s, conn: conn.PgConn(), answers: map[string]answer{}}
	for _, w := range ways {
		found, err := w.holes(ctx, probe)
		if err != nil {
			return nil, err
		}
		for _, hole := range found {
			if !slices.ContainsFunc(holes, hole.Same) {
				holes = append(holes, hole)
			}
		}
	}
	return holes, nil
}

// Same reports whether two holes have one cause.
func (h Hole) Same(other Hole) bool { return h.Object == other.Object && h.Policy == other.Policy }

// uses lists what a command does to rows, with pg_policy's code for it.
var uses = []struct {
	command, code, does string
	newRow              bool
}{
	{"SELECT", "r", "read", false},
	{"UPDATE", "w", "change", false},
	{"DELETE", "d", "delete", false},
	{"INSERT", "a", "write", true},
	{"UPDATE", "w", "write", true},
}

func (w way) holes(ctx context.Context, probe *prober) ([]Hole, error) {
	switch {
	case len(w.Commands) == 0, w.Unbound && w.Via == "" && !w.Indirect:
		return nil, nil
	case w.Unbound && w.Via == "":
		return []Hole{{Object: w.Table, Text: fmt.Sprintf("table %s can be queried by its own name, "+
			"where no policy binds it, so ENABLE and FORCE ROW LEVEL SECURITY on it too", w.Table)}}, nil
	case w.Unbound:
		return []Hole{{Object: w.Via, Text: fmt.Sprintf("%s %s reads table %s where no policy binds it, "+
			"so ENABLE and FORCE ROW LEVEL SECURITY there, or have it run as its caller",
			w.ViaKind, w.Via, w.Table)}}, nil
	}
	var policies []policy
	if err := json.Unmarshal([]byte(w.Policies), &policies); err != nil {
		return nil, err
	}
	// A table without the column is shared by all, unless a policy shows that it is not meant to be.
	if w.KeyType == "" && !slices.ContainsFunc(policies, func(p policy) bool { return p.asksForTenant(p.Using) }) {
		return nil, nil
	}
	// What is written to a table that no tenant can read, such as a log, reaches no other.
	readable := slices.ContainsFunc(policies, func(p policy) bool { return p.Command == "*" || p.Command == "r" })
	var holes []Hole
	for _, use := range uses {
		if !slices.Contains(w.Commands, use.command) || use.newRow && !readable {
			continue
		}
		var open []Hole
		restricted := false
		for _, p := range policies {
			condition := p.Using
			if use.newRow {
				condition = p.Check
			}
			if condition == "" || p.Command != "*" && p.Command != use.code {
				continue
			}
			passes, err := probe.mayPass(ctx, w, p, condition)
			if err != nil {
				return nil, err
			}
			if p.Permissive && passes {
				open = append(open, Hole{Object: w.Table, Policy: p.Name, Text: w.describe(p, use.does)})
			}
			restricted = restricted || !p.Permissive && !passes
		}
		if !restricted {
			holes = append(holes, open...)
		}
	}
	return holes, nil
}

func (w way) describe(p policy, does string) string {
	through := ""
	if w.Via != "" {
		through = fmt.Sprintf(" through %s %s", w.ViaKind, w.Via)
	}
	return fmt.Sprintf("policy %s on table %s lets a tenant %s another's rows%s, "+
		"so make it test the tenant too, or make it RESTRICTIVE", p.Name, w.Table, does, through)
}
