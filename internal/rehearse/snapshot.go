package rehearse

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/inspect"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// ErrNoSnapshot reports a history that one file cannot stand in for.
var ErrNoSnapshot = errors.New("cannot make a snapshot")

func noSnapshot(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrNoSnapshot, fmt.Sprintf(format, args...))
}

// Snapshot returns the text of a snapshot of files. It replays them twice and
// compares the results, dumps one, restores the dump and compares again.
func (s *Stage) Snapshot(ctx context.Context, files []*source.File, pgDump string) (string, error) {
	var schemas [3]*Schema
	for i := range schemas {
		var err error
		if schemas[i], err = s.NewSchema(ctx, source.Common); err != nil {
			return "", err
		}
	}
	first, second, restored := schemas[0], schemas[1], schemas[2]
	if err := first.replayAlone(ctx, files); err != nil {
		return "", err
	}
	if err := second.Replay(ctx, files); err != nil {
		return "", err
	}
	if difference, err := compare(ctx, first, second); err != nil || difference != "" {
		return "", errors.Join(err, onlyIf(difference, "two replays differ in %s, and every new tenant would get the same; move that to a later file, and choose a version before it"))
	}
	body, err := first.dump(ctx, pgDump)
	if err != nil {
		return "", err
	}
	text := source.FormatSnapshot(files, body)
	decoded, err := source.Decode(source.SnapshotName, []byte(text))
	if err != nil {
		return "", err
	}
	plan, err := s.Plan.WithSnapshot(decoded)
	if err != nil {
		return "", err
	}
	if err := restored.Replay(ctx, plan.Shortcut(files)); err != nil {
		return "", noSnapshot("the dump does not restore: %v", err)
	}
	difference, err := compare(ctx, second, restored)
	return text, errors.Join(err, onlyIf(difference, "the restored dump differs from a replay in %s"))
}

func onlyIf(difference, format string) error {
	if difference == "" {
		return nil
	}
	return noSnapshot(format, difference)
}

// replayAlone is Replay for files whose whole effect must be in the schema, and the same for every tenant.
func (s *Schema) replayAlone(ctx context.Context, files []*source.File) error {
	around, err := s.stage.surroundings(ctx)
	if err != nil {
		return err
	}
	for _, f := range files {
		outside, err := s.runWatched(ctx, f, &around)
		const remedy = "; choose a version before it"
		switch {
		case err != nil:
			return fmt.Errorf("replay on a clean schema: %w", err)
		case f.ReadsEnv:
			return noSnapshot("%s uses ENVSUB, and the file would keep this machine's values"+remedy, f.Name)
		case s.asked.Load() || f.ReadsTenant && f.Up.Steps[0].RunDB == nil:
			return noSnapshot("%s looks at its tenant's ID"+remedy, f.Name)
		case len(outside) > 0:
			return noSnapshot("%s changes %s, outside the tenant's schema"+remedy, f.Name, strings.Join(outside, ", "))
		}
	}
	return nil
}

// compare names the first difference in structure, rows or sequences, or returns "".
func compare(ctx context.Context, a, b *Schema) (string, error) {
	var structures [2]inspect.Structure
	var contents [2]map[string]string
	for i, schema := range []*Schema{a, b} {
		var err error
		if structures[i], err = schema.Structure(ctx); err != nil {
			return "", err
		}
		if contents[i], err = schema.contents(ctx); err != nil {
			return "", err
		}
	}
	if differences := inspect.Diff(structures[0], structures[1]); len(differences) > 0 {
		return "structure (" + inspect.Summary(differences) + ")", nil
	}
	for _, name := range slices.Sorted(maps.Keys(contents[0])) {
		if contents[0][name] != contents[1][name] {
			return name, nil
		}
	}
	return "", nil
}

// forcedSQL yields, for each table whose policies bind its owner, the statement that lifts that and the one that restores it.
const forcedSQL = `SELECT format('ALTER TABLE %s.%I NO FORCE ROW LEVEL SECURITY', $1::text, relname), format('ALTER TABLE %s.%I FORCE ROW LEVEL SECURITY', $1::text, relname)
	FROM pg_class WHERE relforcerowsecurity AND oid = ANY (` + inspect.Relations + `) ORDER BY relname`

// contents returns a digest of each table's rows and each sequence's value.
func (s *Schema) contents(ctx context.Context) (map[string]string, error) {
	contents := map[string]string{}
	return contents, s.stage.with(ctx, func(session *engine.Session) error {
		replies, err := session.Send(ctx, sqltext.Stmt("BEGIN"), sqltext.Stmt("SET LOCAL search_path = "+s.Name), sqltext.Stmt(forcedSQL, s.Name),
			sqltext.Stmt(`SELECT CASE relkind WHEN 'S' THEN 'the value of sequence ' ELSE 'the rows of table ' END || relname,
				format(CASE relkind WHEN 'S' THEN 'SELECT (last_value, is_called) FROM %s'
					ELSE 'SELECT md5(string_agg(row_md5, '''' ORDER BY row_md5)) FROM (SELECT md5(ROW(t.*)::text) AS row_md5 FROM %s t) r' END, oid::regclass)
				FROM pg_class WHERE oid = ANY (`+inspect.Relations+`) AND relkind IN ('r', 'S', 'm') AND relispopulated AND relname !~ '^goose_db_version'`, s.Name))
		if err != nil {
			return err
		}
		for _, row := range replies[2] {
			if _, err := session.Send(ctx, sqltext.Stmt(row[0])); err != nil {
				return err
			}
		}
		for _, row := range replies[3] {
			value, err := session.Send(ctx, sqltext.Stmt(row[1]))
			if err != nil {
				return err
			}
			contents[row[0]] = value[0].Value()
		}
		return nil
	})
}

var (
	tlsOption = regexp.MustCompile(`\b(sslmode|sslrootcert|sslcert|sslkey)=([^&\s]+)`)
	psqlOnly  = regexp.MustCompile(`(?m)^\\restrict (\w+)$`)
)

// dump returns SQL that rebuilds the schema. The schema's name is random and
// appears nowhere by chance, so replacing it as text corrupts nothing.
func (s *Schema) dump(ctx context.Context, pgDump string) (string, error) {
	var out, complaints bytes.Buffer
	var restore []string
	cmd := exec.CommandContext(ctx, pgDump, "--no-password", "--schema="+s.Name, "--exclude-table="+s.Name+".goose_db_version*",
		"--no-owner", "--no-tablespaces", "--encoding=UTF8", "--column-inserts", "--rows-per-insert=500")
	cmd.Stdout, cmd.Stderr = &out, &complaints
	err := s.stage.with(ctx, func(session *engine.Session) error {
		// The password goes by the environment, where other users cannot see it.
		c := session.Config()
		cmd.Env = append(os.Environ(), "PGHOST="+c.Host, fmt.Sprint("PGPORT=", c.Port), "PGUSER="+c.User, "PGPASSWORD="+c.Password, "PGDATABASE="+c.Database)
		for _, m := range tlsOption.FindAllStringSubmatch(c.ConnString(), -1) {
			cmd.Env = append(cmd.Env, "PG"+strings.ToUpper(m[1])+"="+m[2])
		}
		replies, err := session.Send(ctx, sqltext.Stmt(forcedSQL, s.Name))
		for i := 0; err == nil && i < len(replies[0]); i++ {
			restore = append(restore, replies[0][i][1])
			_, err = session.Send(ctx, sqltext.Stmt(replies[0][i][0]))
		}
		return err
	})
	if err != nil {
		return "", err
	}
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("run %s (it must be as new as the server; name another with --pg-dump): %w: %s", pgDump, err, strings.TrimSpace(complaints.String()))
	}
	text := out.String()
	// These two lines are for psql. Their key is random, so no row can look like them.
	if head, _, _ := strings.Cut(text, "\nSET "); psqlOnly.MatchString(head) {
		key := psqlOnly.FindStringSubmatch(head)[1]
		text = strings.NewReplacer(`\restrict `+key, "", `\unrestrict `+key, "").Replace(text)
	}
	commands, err := sqltext.Split(text)
	if err != nil {
		return "", err
	}
	kept := []string{"SET LOCAL check_function_bodies = false"}
	for _, c := range commands {
		if !c.Starts("SET") && !c.Starts("CREATE", "SCHEMA") && !strings.HasPrefix(c.Text, "SELECT pg_catalog.set_config(") {
			kept = append(kept, escapeReturns(c.Text))
		}
	}
	return strings.ReplaceAll(strings.Join(append(kept, restore...), ";\n\n")+";\n", s.Name, source.SchemaPlaceholder), nil
}

// escapeReturns spells out carriage returns in strings, which reading the file would take for line ends.
func escapeReturns(sql string) string {
	var b strings.Builder
	done, scanner := 0, sqltext.NewScanner(sql)
	for token, ok := scanner.Next(); ok; token, ok = scanner.Next() {
		if token.Text[0] == '\'' && strings.Contains(token.Text, "\r") {
			b.WriteString(sql[done:token.Offset] + "E" + strings.NewReplacer(`\`, `\\`, "\r", `\r`).Replace(token.Text))
			done = token.Offset + len(token.Text)
		}
	}
	return b.String() + sql[done:]
}
