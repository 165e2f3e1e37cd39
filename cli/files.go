package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tenantmig/tenantmig/internal/flyway"
	"github.com/tenantmig/tenantmig/internal/source"
)

var (
	notInName   = regexp.MustCompile(`[^\pL\pN]+`)
	versionPart = regexp.MustCompile(`^(\d+)_`)
)

// filesFolder is the folder that the files are read from, which may be the only one under --dir.
func (c *call) filesFolder() string {
	dir, _, _ := source.List(os.DirFS(c.folder()))
	return filepath.Join(c.folder(), dir)
}

func (a *app) newFile() *cobra.Command {
	var timestamp bool
	cmd := a.verb("new NAME", "Write an empty migration file\n\nIt is numbered as the files before it are: in sequence, or by the time.",
		"new create_orders", cobra.MinimumNArgs(1), func(c *call) error {
			name := strings.Trim(notInName.ReplaceAllString(strings.ToLower(strings.TrimSuffix(strings.Join(c.args, " "), ".sql")), "_"), "_")
			if name == "" || len(name) > 200 {
				return usagef("the name needs letters or digits, and at most 200 bytes")
			}
			if err := os.MkdirAll(c.folder(), 0o755); err != nil {
				return err
			}
			_, existing, err := source.List(os.DirFS(c.folder()))
			if err != nil {
				return err
			}
			for _, m := range c.base.GoMigrations {
				existing = append(existing, fmt.Sprintf("%05d_", m.Version))
			}
			path := filepath.Join(c.filesFolder(), nextVersion(existing, timestamp, time.Now())+"_"+name+".sql")
			if err := writeNew(path, "-- +goose Up\n\n\n-- +goose Down\n"); err != nil {
				return err
			}
			return c.report(map[string]string{"file": path}, func() { c.printf("%s\n", path) })
		})
	cmd.Flags().BoolVar(&timestamp, "timestamp", false, "number the file by the time, whatever the others do")
	return cmd
}

func nextVersion(existing []string, timestamp bool, now time.Time) string {
	var highest int64
	width := 5
	for _, name := range existing {
		if m := versionPart.FindStringSubmatch(name); m != nil {
			if v, err := strconv.ParseInt(m[1], 10, 64); err == nil && v > highest {
				highest, width = v, len(m[1])
			}
		}
	}
	next := highest + 1
	if stamp, _ := strconv.ParseInt(now.UTC().Format("20060102150405"), 10, 64); timestamp || highest > 19700101000000 {
		next = max(next, stamp)
	}
	return fmt.Sprintf("%0*d", width, next)
}

// writeNew never replaces a file.
func writeNew(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Close())
}

func (a *app) importer() *cobra.Command {
	var o flyway.Options
	var placeholders []string
	cmd := a.verb("flyway SRC DST", "Convert a folder of Flyway scripts into goose files\n\n"+
		"DST must hold no migration yet. It exits 1 if a script could not be converted.",
		"import flyway db/migration migrations\nimport flyway sql migrations --schema-placeholder tenant --placeholder owner=app", cobra.ExactArgs(2), func(c *call) error {
			from, err := dirFS(c.args[0])
			if err != nil {
				return err
			}
			if o.Placeholders, err = pairs("--placeholder", placeholders); err != nil {
				return err
			}
			if _, existing, err := source.List(os.DirFS(c.args[1])); len(existing) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
				return errors.Join(err, fmt.Errorf("%s is in use; name an empty or new folder", c.args[1]))
			}
			converted, problems, err := flyway.Convert(from, o)
			if err != nil {
				return err
			}
			err = os.MkdirAll(c.args[1], 0o755)
			for i := 0; i < len(converted) && err == nil; i++ {
				err = writeNew(filepath.Join(c.args[1], converted[i].Name), converted[i].Text)
			}
			if err != nil {
				return err
			}
			if len(problems) > 0 {
				err = errors.New("could not convert " + count(len(problems), "script"))
			}
			result := struct {
				Files    []flyway.File    `json:"files"`
				Problems []flyway.Problem `json:"problems"`
			}{append([]flyway.File{}, converted...), append([]flyway.Problem{}, problems...)}
			return errors.Join(err, c.report(result, func() {
				for _, f := range converted {
					c.printf("%s -> %s\n", f.From, f.Name)
				}
				for _, p := range problems {
					c.printf("Not converted: %s: %s\n", p.Script, p.Reason)
				}
			}))
		})
	cmd.ValidArgsFunction = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	cmd.Flags().StringArrayVar(&placeholders, "placeholder", nil, "a placeholder's value, as `NAME=VALUE` (repeatable)")
	cmd.Flags().StringArrayVar(&o.SchemaPlaceholders, "schema-placeholder", nil, "`name` of a placeholder for the tenant's schema (repeatable)")
	parent := a.verb("import", "Convert another tool's files", "import flyway db/migration migrations", cobra.NoArgs, func(*call) error {
		return usagef("say what to import: `tenantmig import flyway SRC DST`")
	})
	parent.AddCommand(cmd)
	return parent
}
