package inspect

import (
	"context"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// Defaults is how a database's default privileges differ from PostgreSQL's own.
type Defaults struct{ added, removed grants }

// defaultsSQL yields each privilege that the database adds to PostgreSQL's defaults, or removes from them.
const defaultsSQL = `
	SELECT defaclobjtype::text, defaclrole::regrole::text,
		CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, privilege_type, is_grantable, added
	FROM pg_default_acl, acldefault(translate(defaclobjtype::text, 'S', 's')::"char", defaclrole) builtin, LATERAL (
		(SELECT *, true FROM aclexplode(nullif(defaclacl, '{}')) EXCEPT SELECT *, true FROM aclexplode(builtin))
		UNION ALL
		(SELECT *, false FROM aclexplode(builtin) EXCEPT SELECT *, false FROM aclexplode(nullif(defaclacl, '{}')))
	) p (grantor, grantee, privilege_type, is_grantable, added)
	WHERE defaclnamespace = 0 AND defaclobjtype IN ('n', 'r', 'S', 'f', 'T')`

// Querier is a connection or a pool.
type Querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// ReadDefaults reads the database-wide default privileges.
func ReadDefaults(ctx context.Context, db Querier) (Defaults, error) {
	rows, _ := db.Query(ctx, "SELECT quote_ident(current_user)", pgx.QueryExecModeExec)
	self, err := pgx.CollectOneRow(rows, pgx.RowTo[string])
	if err != nil {
		return Defaults{}, err
	}
	return readDefaults(ctx, db, func(role string) string {
		if role == self {
			return migrator
		}
		return role
	})
}

// readDefaults names each role as general does.
func readDefaults(ctx context.Context, db Querier, general func(string) string) (Defaults, error) {
	d := Defaults{added: grants{}, removed: grants{}}
	var g grant
	var grantable, added bool
	rows, _ := db.Query(ctx, defaultsSQL, pgx.QueryExecModeExec)
	_, err := pgx.ForEachRow(rows, []any{&g.future, &g.creator, &g.to, &g.privilege, &grantable, &added}, func() error {
		g.future, g.creator, g.to = kindOfDefault[g.future], general(g.creator), general(g.to)
		if added {
			d.added.add(g, grantable)
		} else {
			d.removed.add(g, false)
		}
		return nil
	})
	return d, err
}

// With returns all that either adds or removes.
func (d Defaults) With(other Defaults) Defaults {
	both := Defaults{added: grants{}, removed: grants{}}
	for _, each := range []Defaults{d, other} {
		maps.Copy(both.added, each.added)
		maps.Copy(both.removed, each.removed)
	}
	return both
}

// Statements returns those that make the migrating role's defaults in another database.
func (d Defaults) Statements() []sqltext.Statement {
	return d.statements(func(creator string) bool { return creator == migrator })
}

// String describes all of them. It is "" if there are none.
func (d Defaults) String() string {
	return sqltext.Script(d.statements(func(string) bool { return true }))
}

func (d Defaults) statements(of func(creator string) bool) []sqltext.Statement {
	counts := func(g grant) bool { return of(g.creator) }
	return slices.Concat(
		changes(revoking, "", "", d.removed.minus(nil, counts)),
		changes(granting, "", "", d.added.minus(nil, counts)))
}

// has reports whether the defaults in set speak of a grant on an object of the given kind.
func (set grants) has(kind string, object *rights, g grant) bool {
	if g.column != "" || g.future != "" {
		return false
	}
	g.future = kind
	// The object may have changed hands since it was made.
	for _, creator := range []string{migrator, object.owner} {
		g.creator = creator
		asCreator := g
		if g.to == itsOwner {
			asCreator.to = creator
		}
		if set[asCreator] {
			return true
		}
	}
	return false
}

// Imitate gives a new schema's future objects all that d adds, and all that PostgreSQL itself grants.
// It returns what it could not give: the defaults of other roles, and those for roles that this server lacks.
func (d Defaults) Imitate(ctx context.Context, conn *pgx.Conn, schema string) (rest Defaults, err error) {
	var grantees []string
	for g := range d.added {
		grantees = append(grantees, g.to)
	}
	absent, err := texts(ctx, conn, `SELECT r FROM unnest($1::text[]) r
		WHERE r NOT IN ('PUBLIC', 'CURRENT_USER') AND to_regrole(r) IS NULL`, grantees)
	if err != nil {
		return rest, err
	}
	rest.added = grants{}
	given := grants{
		{future: kindRoutine, creator: migrator, to: public, privilege: "EXECUTE"}: true,
		{future: kindType, creator: migrator, to: public, privilege: "USAGE"}:      true,
	}
	for g := range d.added {
		switch {
		case g.creator != migrator, g.privilege == "MAINTAIN", slices.Contains(absent, g.to):
			rest.added[g] = true
		case g.future == kindSchema:
			g.future, g.creator = "", ""
			given[g] = true
		default:
			given[g] = true
		}
	}
	quoted := sqltext.Ident(schema)
	_, err = conn.Exec(ctx, sqltext.Script(changes(granting, quoted, kindSchema+" "+quoted, given)))
	return rest, err
}

// Circumstances describes what, beside the files, decides the privileges that they leave in a new schema:
// the default privileges, which of the given roles exist, and which of them migrates.
// Snapshots store these lines, so a change of spelling sends their tenants to a replay.
func Circumstances(ctx context.Context, conn *pgx.Conn, roles []string) ([]string, error) {
	facts, err := texts(ctx, conn, `
		SELECT format(CASE rolname WHEN current_user THEN 'role %I migrates' ELSE 'role %I exists' END, rolname)
		FROM pg_roles WHERE rolname = ANY ($1::text[]::name[])
		UNION ALL
		SELECT 'PostgreSQL is 17 or later' WHERE current_setting('server_version_num')::int >= 170000`, roles)
	if err != nil {
		return nil, err
	}
	defaults, err := ReadDefaults(ctx, conn)
	matters := func(creator string) bool { return creator == migrator || slices.Contains(roles, unquoted(creator)) }
	for _, statement := range defaults.statements(matters) {
		facts = append(facts, statement.SQL+" is in force")
	}
	slices.Sort(facts)
	return facts, err
}
