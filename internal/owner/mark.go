// Package owner writes on each schema whose it is, and judges the registry by that.
//
// The registry can be out of date after a failover or a restore, and can be a
// copy. The mark lies with the data and travels with its backups, so it outranks the registry.
package owner

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// State is what a copy of a tenant's data is for.
type State string

// The states. Only a Live copy is served.
const (
	Live  State = "live"
	Spare State = "spare"
	// Incoming is a move's target. It turns Live in the transaction that fills it.
	Incoming State = "incoming"
	// Moved is a move's source, which was fenced before it was copied.
	Moved State = "moved"
	// Superseded was set aside for another copy, and may hold writes which that one lacks.
	Superseded State = "superseded"
	Deleted    State = "deleted"
)

// Owner is a fleet, and the home of its registry.
type Owner struct {
	Fleet    string          `json:"fleet"`
	Home     cluster.Address `json:"home"`
	Registry string          `json:"registry"`
}

func (o Owner) String() string {
	return fmt.Sprintf("fleet %s, whose registry is the schema %q in %s", o.Fleet, o.Registry, o.Home)
}

// Mark is the last line of a schema's comment, and of its dedicated database's. It is stored data.
type Mark struct {
	Owner
	// Tenant is the full ID, and Created tells it from another tenant that had that ID.
	Tenant  string    `json:"tenant"`
	Created time.Time `json:"created"`
	State   State     `json:"state"`
	// Schema is the name that it is served under, and Replaces those of the copies that it came from.
	Schema   string   `json:"schema"`
	Replaces []string `json:"replaces,omitempty"`

	// Server and In are where the mark was written. Found anywhere else, the schema is a copy.
	Server    string             `json:"server"`
	In        cluster.Address    `json:"in"`
	Isolation registry.Isolation `json:"isolation"`
	Role      string             `json:"role,omitempty"`
}

// maxReplaced bounds Mark.Replaces.
const maxReplaced = 32

// Succeeds reports whether the marked copy came, by any number of moves, from the named schema.
func (m *Mark) Succeeds(schema string) bool { return m != nil && slices.Contains(m.Replaces, schema) }

// Replace adds to the schemas that the marked copy came from.
func (m *Mark) Replace(schemas ...string) {
	all := slices.Clone(m.Replaces)
	for _, schema := range schemas {
		if schema != m.Schema && !slices.Contains(all, schema) {
			all = append(all, schema)
		}
	}
	m.Replaces = all[max(0, len(all)-maxReplaced):]
}

// Is reports whether there is a mark, and it has the state.
func (m *Mark) Is(state State) bool { return m != nil && m.State == state }

const markPrefix = "tenantmig {"

// Copy is a schema as it was found. The zero value is one that is not there.
type Copy struct {
	cluster.Place
	// Schema is its present name, which a fence changes.
	Schema  string
	Comment string
	// Mark is nil if it has none.
	Mark *Mark
}

// NewCopy reads a schema's comment. A mark that cannot be read is nobody's, so nothing is done to its schema.
func NewCopy(place cluster.Place, schema, comment string) Copy {
	c := Copy{Place: place, Schema: schema, Comment: comment}
	_, line := splitComment(comment)
	if line == "" {
		return c
	}
	c.Mark = &Mark{}
	if err := json.Unmarshal([]byte(line[len(markPrefix)-1:]), c.Mark); err != nil || c.Mark.Schema == "" {
		c.Mark = &Mark{}
	}
	return c
}

// splitComment parts the mark's line from what people wrote.
func splitComment(comment string) (others []string, mark string) {
	for line := range strings.SplitSeq(comment, "\n") {
		if strings.HasPrefix(line, markPrefix) {
			mark = line
		} else if comment != "" {
			others = append(others, line)
		}
	}
	return others, mark
}

// Exists reports whether the schema was found.
func (c Copy) Exists() bool { return c.Schema != "" }

// Name returns the name that the schema is served under.
func (c Copy) Name() string {
	if c.Mark == nil || c.Mark.Schema == "" {
		return c.Schema
	}
	return c.Mark.Schema
}

// Label is how people name the copy, also to `repair --use`.
func (c Copy) Label() string { return c.Server + "/" + c.Schema }

// withMark returns a comment that has the mark, and keeps what people wrote.
func withMark(comment string, m Mark) string {
	text, _ := json.Marshal(m)
	others, _ := splitComment(comment)
	return strings.Join(append(others, markPrefix+string(text[1:])), "\n")
}

// markLock, "tmig"+2, makes those who mark one schema take turns.
const markLock = "1953327465"

// Stamp returns a statement that marks the copy, and its database if that is dedicated. It
// fails with sqlstate.MarkChanged unless the comment is still as it was found. Its
// transaction is flushed to disk whatever the server's default: others act on what it says.
func (c Copy) Stamp(m Mark) sqltext.Statement {
	schema := sqltext.Ident(c.Schema)
	id := sqltext.Literal(schema) + "::regnamespace::oid"
	body := `BEGIN
		PERFORM pg_catalog.pg_advisory_xact_lock(` + markLock + `, (` + id + `::bigint % 2147483647)::int);
		IF coalesce(pg_catalog.obj_description(` + id + `, 'pg_namespace'), '')
			<> ` + sqltext.Literal(c.Comment) + ` THEN
			RAISE 'the mark on the schema changed meanwhile' USING ERRCODE = '` + string(sqlstate.MarkChanged) + `';
		END IF;
		IF pg_catalog.current_setting('synchronous_commit') = 'off' THEN
			SET LOCAL synchronous_commit = on;
		END IF;
		COMMENT ON SCHEMA ` + schema + ` IS ` + sqltext.Literal(withMark(c.Comment, m)) + `;`
	if c.Database != "" {
		// The database's mark lets a search of a server do without a connection to each database.
		body += `
		EXECUTE (SELECT format('COMMENT ON DATABASE %I IS %L', datname, concat_ws(E'\n',
				nullif(regexp_replace(shobj_description(oid, 'pg_database'), '(^|\n)tenantmig \{[^\n]*', '', 'g'), ''),
				` + sqltext.Literal(withMark("", m)) + `))
			FROM pg_catalog.pg_database WHERE datname = current_database() AND pg_has_role(datdba, 'USAGE')
			UNION ALL SELECT 'SELECT' LIMIT 1);`
	}
	return sqltext.Stmt("DO " + sqltext.Literal(body+"\nEND"))
}

// Read returns the statement whose reply Parse takes.
func Read(schema string) sqltext.Statement {
	name := sqltext.Literal(sqltext.Ident(schema))
	return sqltext.Stmt("SELECT pg_catalog.to_regnamespace(" + name + "), (SELECT description " +
		"FROM pg_catalog.pg_description WHERE objoid = pg_catalog.to_regnamespace(" + name + ") AND classoid = 2615)")
}

// ReadAll is Read for several schemas. Its reply has a row for each, in order.
func ReadAll(schemas []string) sqltext.Statement {
	quoted := make([]string, len(schemas))
	for i, schema := range schemas {
		quoted[i] = sqltext.Ident(schema)
	}
	return sqltext.Stmt(`SELECT id, (SELECT description FROM pg_catalog.pg_description
			WHERE objoid = id AND classoid = 2615)
		FROM pg_catalog.unnest($1::text[]) WITH ORDINALITY s (name, position), pg_catalog.to_regnamespace(name) id
		ORDER BY position`, sqltext.Array(quoted))
}

// Parse reads the reply to Read.
func Parse(place cluster.Place, schema string, reply [][]string) Copy {
	if len(reply) == 0 || reply[0][0] == "" {
		return Copy{}
	}
	return NewCopy(place, schema, reply[0][1])
}
