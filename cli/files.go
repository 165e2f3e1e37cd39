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
	const help = "Write an empty migration file\n\n" +
		"It is numbered as the files before it are: in sequence, or by the time."
	var timestamp bool
	cmd := a.verb("new NAME", help, "new create_orders", cobra.MinimumNArgs(1), func(c *call) error {
		name := migrationName(c.args)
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
		registered, _ := source.Registered()
		for _, m := range registered {
			existing = append(existing, fmt.Sprintf("%05d_", m.Version))
		}
		path := filepath.Join(c.filesFolder(), nextVersion(existing, timestamp, time.Now())+"_"+name+".sql")
		if err := writeNew(path, source.Template); err != nil {
			return err
		}
		return c.report(map[string]string{"file": path}, func() { c.printf("%s\n", path) })
	})
	cmd.Flags().BoolVar(&timestamp, "timestamp", false, "number the file by the time, whatever the others do")
	return cmd
}

// migrationName makes "create_orders" of words such as "Create" and "orders.sql".
func migrationName(words []string) string {
	name := strings.TrimSuffix(strings.Join(words, " "), ".sql")
	name = notInName.ReplaceAllString(strings.ToLower(name), "_")
	return strings.Trim(name, "_")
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
	numberedByTime := highest > 19700101000000
	if timestamp || numberedByTime {
		stamp, _ := strconv.ParseInt(now.UTC().Format("20060102150405"), 10, 64)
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
	const examples = "import flyway db/migration migrations"
	cmd := a.verb("import", "Convert another tool's files", examples, cobra.NoArgs, func(*call) error {
		return usagef("say what to import: `tenantmig import flyway SRC DST`")
	})
	cmd.AddCommand(a.importFlyway())
	return cmd
}

func (a *app) importFlyway() *cobra.Command {
	const help = "Convert a folder of Flyway scripts into goose files\n\n" +
		"DST must hold no migration yet. It exits 1 if a script could not be converted."
	const examples = "import flyway db/migration migrations\n" +
		"import flyway sql migrations --schema-placeholder tenant --placeholder owner=app"
	var o flyway.Options
	var placeholders []string
	cmd := a.verb("flyway SRC DST", help, examples, cobra.ExactArgs(2), func(c *call) error {
		src, dst := c.args[0], c.args[1]
		scripts, err := dirFS(src)
		if err != nil {
			return err
		}
		o.Placeholders, err = pairs("--placeholder", placeholders)
		if err != nil {
			return err
		}
		if err := checkUnused(dst); err != nil {
			return err
		}
		converted, problems, err := flyway.Convert(scripts, o)
		if err != nil {
			return err
		}
		if err := os.MkdirAll(dst, 0o755); err != nil {
			return err
		}
		// The stubs come first, so that an import that is cut short leaves no gap.
		var stubs []flyway.File
		for _, problem := range problems {
			if problem.Stub != nil {
				stubs = append(stubs, *problem.Stub)
			}
		}
		for _, file := range append(stubs, converted...) {
			if err := writeNew(filepath.Join(dst, file.Name), file.Text); err != nil {
				return err
			}
		}
		if len(problems) > 0 {
			err = errors.New("could not convert " + count(len(problems), "script"))
		}
		return errors.Join(err, c.reportImport(converted, problems))
	})
	cmd.ValidArgsFunction = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	f := cmd.Flags()
	f.StringArrayVar(&placeholders, "placeholder", nil, "a placeholder's value, as `NAME=VALUE` (repeatable)")
	f.StringArrayVar(&o.SchemaPlaceholders, "schema-placeholder", nil,
		"`name` of a placeholder for the tenant's schema (repeatable)")
	return cmd
}

// checkUnused accepts a folder that holds no migration, or is not there.
func checkUnused(dir string) error {
	_, existing, err := source.List(os.DirFS(dir))
	unreadable := err != nil && !errors.Is(err, fs.ErrNotExist)
	if len(existing) > 0 || unreadable {
		return errors.Join(err, fmt.Errorf("%s is in use; name an empty or new folder", dir))
	}
	return nil
}

func (c *call) reportImport(converted []flyway.File, problems []flyway.Problem) error {
	result := struct {
		Files    []flyway.File    `json:"files"`
		Problems []flyway.Problem `json:"problems"`
	}{nonNil(converted), nonNil(problems)}
	return c.report(result, func() {
		for _, f := range converted {
			c.printf("%s -> %s\n", f.From, f.Name)
		}
		for _, p := range problems {
			c.printf("Not converted: %s: %s\n", p.Script, p.Reason)
		}
	})
}
