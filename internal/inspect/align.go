package inspect

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Alignment is what Align did, and what it could not do.
type Alignment struct {
	// Ran names the migrating role as CURRENT_USER.
	Ran  []sqltext.Statement
	Left []Difference
	// History is set if the history table was among the objects that it changed.
	History bool
}

// Align gives a schema, which has a random name, the owners and privileges that the same objects have in want.
func Align(
	ctx context.Context, conn *pgx.Conn, schema, role string, shared []string, want Access,
) (done Alignment, err error) {
	// A new owner changes an object's privileges, and a REVOKE on a table takes those on its columns along.
	const rounds = 3
	for round := 0; ; round++ {
		have, err := ReadAccess(ctx, conn, schema, role, shared)
		if err != nil {
			return done, err
		}
		pairs := have.pairs(want)
		statements := have.ownerChanges(pairs)
		if len(statements) == 0 {
			statements = have.grantChanges(pairs, want)
		}
		done.Left = nil
		for _, p := range pairs {
			differences := describe(p.key, p.other.owner, p.made.owner, p.onlyOther, p.onlyMade)
			done.Left = append(done.Left, differences...)
			done.History = done.History || len(differences) > 0 && isHistory(p.key)
		}
		if len(statements) == 0 || round == rounds {
			return done, nil
		}
		if _, err := conn.Exec(ctx, sqltext.Script(statements)); err != nil {
			return done, err
		}
		done.Ran = append(done.Ran, statements...)
	}
}

// target names an object for ALTER, GRANT and REVOKE.
func (a Access) target(key Key) string {
	if key.Kind == kindSchema {
		return kindSchema + " " + sqltext.Ident(a.Schema)
	}
	return key.Kind + " " + sqltext.Ident(a.Schema) + "." + key.Name
}

func (a Access) ownerChanges(pairs []pair) []sqltext.Statement {
	schema := Key{Kind: kindSchema}
	var alters, last []sqltext.Statement
	// A new owner must be able to create in the schema. The next round takes that back, if it is not wanted.
	creators := grants{}
	for _, p := range pairs {
		if p.made.owner == p.other.owner || p.made.followsTable {
			continue
		}
		alter := sqltext.Stmt("ALTER " + a.target(p.key) + " OWNER TO " + p.other.owner)
		if p.key == schema {
			last = append(last, alter)
			continue
		}
		alters = append(alters, alter)
		creators[grant{to: p.other.owner, privilege: "CREATE"}] = true
		creators[grant{to: p.other.owner, privilege: "USAGE"}] = true
	}
	return slices.Concat(changes(granting, "", a.target(schema), creators), alters, last)
}

func (a Access) grantChanges(pairs []pair, want Access) []sqltext.Statement {
	var statements []sqltext.Statement
	for _, p := range pairs {
		isCode := p.key.Kind == kindRoutine || p.key.Kind == kindType
		missing, surplus := maps.Clone(p.onlyOther), maps.Clone(p.onlyMade)
		for g := range p.onlyMade {
			// Without a role, the tenant ran as the owner. Its new role must not lose what PUBLIC gave it.
			if g.to == public && a.role != "" && want.role == "" && isCode {
				g.to = tenantRole
				missing[g] = true
			}
			// The other server has no MAINTAIN to compare with.
			if a.hasMaintain && !want.hasMaintain && p.key.Kind == kindTable && g.privilege == "TRUNCATE" {
				g.privilege = "MAINTAIN"
				surplus[g] = true
			}
		}
		schema, target := sqltext.Ident(a.Schema), a.target(p.key)
		statements = append(statements, changes(revoking, schema, target, a.byName(surplus, p.made))...)
		statements = append(statements, changes(granting, schema, target, a.byName(missing, p.made))...)
	}
	return statements
}

// byName returns an object's grants with roles that SQL can name.
func (a Access) byName(set grants, object *rights) grants {
	named := grants{}
	for g := range set {
		switch g.to {
		case itsOwner:
			g.to = object.owner
		case tenantRole:
			g.to = a.role
		}
		if g.creator != tenantRole {
			named[g] = true
		}
	}
	return named
}

// verb has the forms of GRANT or REVOKE, for a privilege and for its option.
type verb struct{ plain, option string }

var (
	granting = verb{"GRANT %s ON %s TO %s", "GRANT %s ON %s TO %s WITH GRANT OPTION"}
	revoking = verb{"REVOKE %s ON %s FROM %s", "REVOKE GRANT OPTION FOR %s ON %s FROM %s"}
)

// changes returns the statements that grant or revoke set on target.
// Its default privileges are for schema or, if that is "", for the database.
func changes(v verb, schema, target string, set grants) []sqltext.Statement {
	var statements []sqltext.Statement
	for _, group := range set.grouped() {
		g, privileges := group.grant, group.privileges
		form := v.plain
		if g.option {
			form = v.option
		}
		if g.future == "" {
			statements = append(statements, sqltext.Stmt(fmt.Sprintf(form, privileges, target, g.to)))
			continue
		}
		sql := "ALTER DEFAULT PRIVILEGES "
		if g.creator != migrator {
			sql += "FOR ROLE " + g.creator + " "
		}
		if schema != "" {
			sql += "IN SCHEMA " + schema + " "
		}
		statements = append(statements, sqltext.Stmt(sql+fmt.Sprintf(form, privileges, g.future+"S", g.to)))
	}
	return statements
}

// group is the grants that differ only in their privilege.
type group struct {
	grant      grant
	privileges string
}

func (set grants) grouped() []group {
	var order []grant
	privileges := map[grant][]string{}
	for _, g := range set.sorted() {
		privilege := g.privilege
		if g.column != "" {
			privilege += " (" + g.column + ")"
		}
		g.privilege = ""
		if privileges[g] == nil {
			order = append(order, g)
		}
		privileges[g] = append(privileges[g], privilege)
	}
	groups := make([]group, len(order))
	for i, g := range order {
		groups[i] = group{g, strings.Join(privileges[g], ", ")}
	}
	return groups
}
