package rehearse

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/transfer"
)

var (
	tlsOption = regexp.MustCompile(`\b(sslmode|sslrootcert|sslcert|sslkey)=([^&\s]+)`)
	psqlOnly  = regexp.MustCompile(`(?m)^\\restrict (\w+)$`)
)

// dump returns SQL that rebuilds the schema, less its owners and privileges. The schema's
// name is random and appears nowhere by chance, so replacing it as text corrupts nothing.
func (s *Schema) dump(ctx context.Context, pgDump string) (string, error) {
	cmd := exec.CommandContext(ctx, pgDump, "--no-password",
		"--schema="+s.Name, "--exclude-table="+s.Name+".goose_db_version*",
		"--no-owner", "--no-privileges", "--no-tablespaces",
		"--encoding=UTF8", "--column-inserts", "--rows-per-insert=500")
	var out, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &stderr
	var lift, restore []sqltext.Statement
	err := s.stage.with(ctx, func(session *engine.Session) error {
		cmd.Env = dumpEnv(session.Config())
		replies, err := session.Send(ctx, transfer.ForcedIn(s.Name))
		if err != nil {
			return err
		}
		lift, restore = transfer.LiftAndRestore(replies[0])
		for _, statement := range lift {
			if _, err := session.Send(ctx, statement); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("run %s (it must be as new as the server; name another with --pg-dump): %w: %s",
			pgDump, err, strings.TrimSpace(stderr.String()))
	}
	commands, err := sqltext.Split(withoutRestrict(out.String()))
	if err != nil {
		return "", err
	}
	kept := []string{"SET LOCAL check_function_bodies = false"}
	for _, c := range commands {
		isSetting := c.Starts("SET") || strings.HasPrefix(c.Text, "SELECT pg_catalog.set_config(")
		if !isSetting && !c.Starts("CREATE", "SCHEMA") {
			kept = append(kept, escapeReturns(c.Text))
		}
	}
	for _, statement := range restore {
		kept = append(kept, statement.SQL)
	}
	script := strings.Join(kept, ";\n\n") + ";\n"
	return strings.ReplaceAll(script, s.Name, source.SchemaPlaceholder), nil
}

// dumpEnv tells pg_dump how to connect. In the environment, other users cannot see the password.
func dumpEnv(c *pgx.ConnConfig) []string {
	env := append(os.Environ(),
		"PGHOST="+c.Host, fmt.Sprint("PGPORT=", c.Port),
		"PGUSER="+c.User, "PGPASSWORD="+c.Password, "PGDATABASE="+c.Database)
	for _, match := range tlsOption.FindAllStringSubmatch(c.ConnString(), -1) {
		option, value := match[1], match[2]
		env = append(env, "PG"+strings.ToUpper(option)+"="+value)
	}
	return env
}

// withoutRestrict removes the two lines of a dump that are for psql. Their key is random, so no row can look like them.
func withoutRestrict(dump string) string {
	head, _, _ := strings.Cut(dump, "\nSET ")
	match := psqlOnly.FindStringSubmatch(head)
	if match == nil {
		return dump
	}
	key := match[1]
	return strings.NewReplacer(`\restrict `+key, "", `\unrestrict `+key, "").Replace(dump)
}

// escapeReturns spells out carriage returns in strings, which reading the file would take for line ends.
func escapeReturns(sql string) string {
	var b strings.Builder
	done := 0
	scanner := sqltext.NewScanner(sql)
	for token, ok := scanner.Next(); ok; token, ok = scanner.Next() {
		if token.Text[0] == '\'' && strings.Contains(token.Text, "\r") {
			b.WriteString(sql[done:token.Offset] + "E" + strings.NewReplacer(`\`, `\\`, "\r", `\r`).Replace(token.Text))
			done = token.Offset + len(token.Text)
		}
	}
	return b.String() + sql[done:]
}
