package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/source"
)

const inPlaceHelp = "work in the database of the URL, not in a scratch one"

func (a *app) check() *cobra.Command {
	const help = "Rehearse the migrations in a scratch database, and report their hazards\n\n" +
		"It exits 1 on an error, and never on advice. A file waives a finding with `-- +tenantmig allow KIND`."
	const examples = "check\ncheck --since 41 --strict\ncheck --tenant acme"
	o := tenantmig.CheckOptions{Advice: true}
	var strict bool
	cmd := a.verb("check", help, examples, cobra.NoArgs, func(c *call) error {
		return c.with(files, func(m *tenantmig.Migrator) error {
			findings, err := m.Fleet().Check(c.ctx, o)
			if err != nil {
				return err
			}
			bySeverity := map[string]int{}
			for _, f := range findings {
				bySeverity[f.Severity]++
			}
			errorCount, warningCount := bySeverity["error"], bySeverity["warning"]
			if errorCount > 0 || (strict && warningCount > 0) {
				err = errors.New("the check did not pass")
			}
			return errors.Join(err, c.report(findings, func() {
				for _, f := range findings {
					c.printf("%s: %s [%s]: %s\n", f.File, f.Severity, f.Kind, f.Message)
				}
				c.printf("%s, %s.\n", count(errorCount, "error"), count(warningCount, "warning"))
				if bySeverity["advice"] > 0 && o.Since == 0 && o.Tenant == "" {
					c.printf("Advice is for files that have not shipped; name the last that has with --since.\n")
				}
			}))
		})
	})
	f := cmd.Flags()
	f.Int64Var(&o.Since, "since", 0, "report only files after this `version`, the last that has shipped")
	f.StringVar(&o.Tenant, "tenant", "", "rehearse the pending files on the real tenant with this `ID`, and roll back")
	f.BoolVar(&o.SharedTables, "shared-tables", false, "name tables without a policy even if no table has one")
	f.BoolVar(&o.InPlace, "in-place", false, inPlaceHelp+"; it must be a throwaway")
	f.BoolVar(&strict, "strict", false, "exit 1 on a warning too")
	return cmd
}

func (a *app) drift() *cobra.Command {
	const help = "Compare every tenant with a clean schema at its version\n\n" +
		"It exits 1 if any differs, or could not be compared."
	var o tenantmig.DriftOptions
	cmd := a.verb("drift", help, "drift\ndrift --json", cobra.NoArgs, func(c *call) error {
		return c.with(files, func(m *tenantmig.Migrator) error {
			drift, err := m.Fleet().Drift(c.ctx, o)
			if err != nil {
				return err
			}
			if len(drift.Groups)+len(drift.Skipped) > 0 {
				err = errors.New("not every tenant is as its migrations build it")
			}
			return errors.Join(err, c.report(drift, func() {
				drifted := 0
				for _, group := range drift.Groups {
					drifted += len(group.Tenants)
					c.printf("%s: %s\n", count(len(group.Tenants), "tenant"), names(group.Tenants, len(group.Tenants)))
					for _, difference := range group.Differences {
						c.printf("  %s\n", difference)
					}
				}
				c.printSkipped("Could not compare", drift.Skipped)
				c.printf("%s compared, %d drifted.\n", count(drift.Checked, "schema"), drifted)
			}))
		})
	})
	cmd.Flags().BoolVar(&o.InPlace, "in-place", false, inPlaceHelp)
	return cmd
}

const embedAdvice = "If you embed the files, embed their folder, as in `//go:embed migrations`: *.sql misses it."

func (a *app) snapshot() *cobra.Command {
	const help = "Write " + source.SnapshotName + ", from which new tenants start\n\n" +
		"It runs pg_dump, and verifies the result against a replay. It replaces " + source.OldSnapshotName + ".\n" +
		embedAdvice
	var o tenantmig.SnapshotOptions
	cmd := a.verb("snapshot", help, "snapshot\nsnapshot --to 120", cobra.NoArgs, func(c *call) error {
		if _, err := dirFS(c.folder()); err != nil {
			return usagef("%w; name the migrations' folder with --dir, as the snapshot is written there", err)
		}
		return c.with(files, func(m *tenantmig.Migrator) error {
			text, err := m.Fleet().Snapshot(c.ctx, o)
			if err != nil {
				return err
			}
			// A reader never sees half a file.
			path := filepath.Join(c.filesFolder(), source.SnapshotName)
			partial := filepath.Join(c.filesFolder(), ".snapshot.partial")
			if err := os.WriteFile(partial, text, 0o644); err != nil {
				return err
			}
			if err := os.Rename(partial, path); err != nil {
				return err
			}
			old := filepath.Join(c.filesFolder(), source.OldSnapshotName)
			err = os.Remove(old)
			if err != nil && !errors.Is(err, os.ErrNotExist) {
				return fmt.Errorf("wrote %s, but the goose command fails until you delete the old one: %w", path, err)
			}
			replaced := err == nil
			return c.report(map[string]string{"file": path}, func() {
				c.printf("Wrote %s\n", path)
				if replaced {
					c.printf("Removed %s, which it replaces.\n", old)
				}
				c.printf("%s\n", embedAdvice)
			})
		})
	})
	cmd.Flags().Int64Var(&o.To, "to", 0, "the last `version` to cover (default: the latest)")
	cmd.Flags().StringVar(&o.PgDump, "pg-dump", "", "`path` of pg_dump")
	cmd.Flags().BoolVar(&o.InPlace, "in-place", false, inPlaceHelp)
	return cmd
}
