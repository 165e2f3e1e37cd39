package source

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// PrivilegeUse is what the text of some files shows of their dealings with roles. A rehearsal cannot show all
// of that: a REVOKE leaves no trace where there was nothing to take. A false match only costs a replay.
type PrivilegeUse struct {
	// File is the first that may set an owner or a privilege, or "".
	File string
	// Roles are the words that may name roles.
	Roles []string
	// OwnRole is the first file whose effect may depend on the tenant's having a role, or "".
	OwnRole string
	// CurrentUser is set if a file may ask for the migrating role's name.
	CurrentUser bool
	// WholeSchema is set if a file grants or revokes on all tables at once, which takes in the history tables.
	WholeSchema bool
}

const (
	rolePattern        = `(?:"(?:[^"]|"")+"|[\pL_][\pL\d_$]*)`
	currentUserPattern = `\b(?:current_user|session_user|current_role)\b`
	setRolePattern     = `\bSET\s+(?:LOCAL\s+|SESSION\s+)?(?:ROLE|AUTHORIZATION)\b\s*(?:TO\b|[^=\s])|` +
		`^SET\s+(?:\w+\s+)?ROLE\b|set_config\s*\(\s*'role'`
)

var (
	setsPrivileges = regexp.MustCompile(`(?i)\b(?:GRANT|REVOKE|OWNER\s+TO|REASSIGN\s+OWNED|DROP\s+OWNED)\b`)
	asksForRoles   = regexp.MustCompile(`(?i)\b(?:pg_roles|pg_user|to_regrole|pg_has_role)\b`)
	currentUser    = regexp.MustCompile(`(?i)` + currentUserPattern)
	setsRole       = regexp.MustCompile(`(?i)` + setRolePattern)
	wholeSchema    = regexp.MustCompile(`(?i)\bALL\s+(?:TABLES|SEQUENCES)\s+IN\b`)
	// computedRole finds a role that is filled in at run time, by format or by ||.
	computedRole = regexp.MustCompile(
		`(?i)\b(?:TO|FROM)\s+(?:` + rolePattern + `\s*,\s*)*"?(?:%|(?:'|\$\w*\$)\s*\|\|)`)
	roleList = regexp.MustCompile(
		`(?i)\b(?:TO|FROM|ROLE|AUTHORIZATION|BY)\s+(` + rolePattern + `(?:\s*,\s*` + rolePattern + `)*)`)
	roleInList   = regexp.MustCompile(rolePattern)
	roleInString = regexp.MustCompile(`'([\pL_][\pL\d_$-]*)'`)
	// worthALook spares the bulk of a large seed file the slower expressions above.
	worthALook = []string{"grant", "revoke", "owne", "role", "_user", "authorization"}
)

// UseOfPrivileges reads the Up of each file.
func UseOfPrivileges(files []*File) PrivilegeUse {
	var use PrivilegeUse
	first := func(field *string, f *File) {
		if *field == "" {
			*field = f.Name
		}
	}
	for _, f := range files {
		if f.Up.IsGo() {
			first(&use.File, f)
			first(&use.OwnRole, f)
			use.CurrentUser = true
		}
		for _, step := range f.Up.Steps {
			for _, command := range step.Commands {
				matters, ownRole := use.read(command.SQL)
				if matters {
					first(&use.File, f)
				}
				if ownRole {
					first(&use.OwnRole, f)
				}
			}
		}
	}
	slices.Sort(use.Roles)
	use.Roles = slices.Compact(use.Roles)
	return use
}

// read notes the roles of one command. It reports whether it may set privileges, and whether those of a tenant's role.
func (use *PrivilegeUse) read(sql string) (matters, ownRole bool) {
	head, _ := sqltext.NewScanner(sql).Next()
	// What these call may be defined anywhere.
	runsCode := head.Is("DO") || head.Is("CALL") || head.Is("SELECT")
	lower := strings.ToLower(sql)
	if !slices.ContainsFunc(worthALook, func(word string) bool { return strings.Contains(lower, word) }) {
		return runsCode, false
	}
	sets, switches, asksWho := setsPrivileges.MatchString(sql), setsRole.MatchString(sql), currentUser.MatchString(sql)
	use.CurrentUser = use.CurrentUser || asksWho
	if !sets && !switches && !asksForRoles.MatchString(sql) {
		return runsCode || asksWho, false
	}
	use.WholeSchema = use.WholeSchema || wholeSchema.MatchString(sql)
	for _, match := range roleList.FindAllStringSubmatch(sql, -1) {
		for _, name := range roleInList.FindAllString(match[1], -1) {
			token, _ := sqltext.NewScanner(name).Next()
			use.Roles = append(use.Roles, token.Name())
		}
	}
	for _, match := range roleInString.FindAllStringSubmatch(sql, -1) {
		use.Roles = append(use.Roles, match[1])
	}
	return true, switches || sets && (asksWho || computedRole.MatchString(sql))
}
