package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tenantmig/tenantmig"
)

// app holds the flags that every verb takes.
type app struct {
	base tenantmig.Config

	databaseURL, dir, globalDir, globalSchema, registrySchema, tenantColumn string
	servers, extraDirs, sharedSchemas                                       []string
	json, verbose, outOfOrder, tenantRoles                                  bool
	lockTimeout, migrationTimeout                                           time.Duration
	maxSchemas                                                              int
}

func (a *app) addFlags(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringVar(&a.databaseURL, "database-url", "", "direct `URL` of the registry's database (default $DATABASE_URL)")
	f.StringVar(&a.dir, "dir", "", "`folder` of the migrations (default \"migrations\")")
	f.BoolVar(&a.json, "json", false, "report as JSON")
	f.StringArrayVar(&a.servers, "server-url", nil, "a further server, as `NAME=URL` (repeatable)")
	f.StringVar(&a.globalDir, "global-dir", "", "`folder` of the global migrations")
	f.StringVar(&a.globalSchema, "global-schema", "", "`schema` of the global migrations (default \"public\")")
	f.StringArrayVar(&a.extraDirs, "extra-dir", nil, "an extra set of migrations, as `NAME=FOLDER` (repeatable)")
	f.StringVar(&a.registrySchema, "registry-schema", "", "`schema` of the registry (default \"global\")")
	f.StringArrayVar(&a.sharedSchemas, "shared-schema", nil, "a `schema` that follows the tenant's on the search path (repeatable; default \"extensions\")")
	f.StringVar(&a.tenantColumn, "tenant-column", "", "`column` with the tenant's ID in shared tables (default \"tenant_id\")")
	f.BoolVar(&a.tenantRoles, "tenant-roles", false, "give each new schema a role of its own")
	f.IntVar(&a.maxSchemas, "max-schemas", 0, "cap on schemas in a shared database, with several servers (default 1000)")
	f.BoolVar(&a.outOfOrder, "allow-out-of-order", false, "apply files that were merged late")
	f.DurationVar(&a.lockTimeout, "lock-timeout", 0, "how long DDL may queue for a table lock (default 2s)")
	f.DurationVar(&a.migrationTimeout, "migration-timeout", 0, "bound on one file for one tenant (default 2m)")
	f.BoolVarP(&a.verbose, "verbose", "v", false, "log each migration to standard error")
	for _, name := range []string{"dir", "global-dir"} {
		_ = root.MarkPersistentFlagDirname(name)
	}
}

// call is one run of a verb.
type call struct {
	*app
	cmd  *cobra.Command
	ctx  context.Context
	args []string
	// workers, if set before connecting, sizes the connection budget.
	workers int
	// onRetry, if set before connecting, is told of each transient error.
	onRetry func(tenantmig.Event)
}

// verb makes a command. Each line of examples is one, without the program's name.
func (a *app) verb(use, help, examples string, args cobra.PositionalArgs, run func(*call) error) *cobra.Command {
	short, _, _ := strings.Cut(help, "\n")
	return &cobra.Command{
		Use: use, Short: short, Long: help, Args: args, ValidArgsFunction: cobra.NoFileCompletions,
		Example: "  tenantmig " + strings.ReplaceAll(examples, "\n", "\n  tenantmig "),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := run(&call{app: a, cmd: cmd, ctx: cmd.Context(), args: args})
			if err != nil && cmd.Context().Err() != nil {
				err = fmt.Errorf("interrupted; it is safe to run again: %w", err)
			}
			if err != nil {
				return runError{err}
			}
			return nil
		},
	}
}

// access is how much of the library a verb needs.
type access int

const (
	// registryOnly reads no migrations, and creates nothing.
	registryOnly access = iota
	// filesIfAny uses the migrations if their folder is there and sound.
	filesIfAny
	// files needs the migrations, but creates nothing.
	files
	// migrating opens the library as a service does.
	migrating
)

// with runs f on a Migrator, and closes that.
func (c *call) with(need access, f func(*tenantmig.Migrator) error) error {
	m, err := c.open(need)
	if err != nil {
		return err
	}
	return errors.Join(f(m), m.Close())
}

func (c *call) open(need access) (*tenantmig.Migrator, error) {
	config, err := c.config()
	if err != nil {
		return nil, err
	}
	if need != registryOnly {
		withFiles := config
		if err = c.addFiles(&withFiles); err == nil && need == migrating {
			return tenantmig.Open(c.ctx, withFiles)
		}
		var m *tenantmig.Migrator
		if err == nil {
			m, err = tenantmig.Connect(c.ctx, withFiles)
		}
		if err == nil || need != filesIfAny || c.dir != "" {
			return m, err
		}
	}
	config.Migrations, config.GoMigrations = nil, nil
	m, bareErr := tenantmig.Connect(c.ctx, config)
	if bareErr == nil && err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.notef("Going on without the migrations: %s\n", err)
	}
	return m, bareErr
}

func (c *call) config() (tenantmig.Config, error) {
	config := c.base
	if c.databaseURL != "" {
		config.DatabaseURL, config.DirectURL = c.databaseURL, ""
	}
	config.DatabaseURL = cmp.Or(config.DatabaseURL, os.Getenv("DATABASE_URL"))
	config.RegistrySchema, config.GlobalSchema = cmp.Or(c.registrySchema, config.RegistrySchema), cmp.Or(c.globalSchema, config.GlobalSchema)
	config.LockTimeout, config.MigrationTimeout = cmp.Or(c.lockTimeout, config.LockTimeout), cmp.Or(c.migrationTimeout, config.MigrationTimeout)
	config.TenantColumn, config.MaxSchemas = cmp.Or(c.tenantColumn, config.TenantColumn), cmp.Or(c.maxSchemas, config.MaxSchemas)
	config.AllowOutOfOrder, config.TenantRoles = config.AllowOutOfOrder || c.outOfOrder, config.TenantRoles || c.tenantRoles
	if c.workers > cmp.Or(config.MaxConns, 50)/2 {
		config.MaxConns = 2 * c.workers
	}
	config.OnEvent = func(e tenantmig.Event) {
		if c.onRetry != nil && e.Kind == tenantmig.EventRetry {
			c.onRetry(e)
		}
		if c.base.OnEvent != nil {
			c.base.OnEvent(e)
		}
	}
	if len(c.sharedSchemas) > 0 {
		config.SharedSchemas = c.sharedSchemas
	}
	if config.Logger = slog.New(slog.DiscardHandler); c.verbose {
		config.Logger = slog.New(slog.NewTextHandler(c.cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	servers, err := pairs("--server-url", c.servers)
	config.Servers = map[string]tenantmig.Server{}
	maps.Copy(config.Servers, c.base.Servers)
	for name, url := range servers {
		config.Servers[name] = tenantmig.Server{URL: url}
	}
	if config.DatabaseURL == "" {
		err = usagef("no database: pass --database-url, or set DATABASE_URL")
	}
	return config, err
}

// pairs reads NAME=VALUE flags. Its error does not quote them, as they may hold a password.
func pairs(flag string, values []string) (map[string]string, error) {
	named := map[string]string{}
	for _, pair := range values {
		name, value, ok := strings.Cut(pair, "=")
		if _, twice := named[name]; !ok || name == "" || twice || strings.ContainsAny(name, "/@ ") {
			return nil, usagef("%s takes NAME=VALUE, with each name once", flag)
		}
		named[name] = value
	}
	return named, nil
}

func (c *call) folder() string { return cmp.Or(c.dir, "migrations") }

func (c *call) addFiles(config *tenantmig.Config) (err error) {
	if c.dir != "" || config.Migrations == nil && config.GoMigrations == nil {
		if config.Migrations, err = dirFS(c.folder()); err != nil {
			return fmt.Errorf("%w; name the migrations' folder with --dir, or start one with `tenantmig new NAME`", err)
		}
	}
	if c.globalDir != "" {
		if config.GlobalMigrations, err = dirFS(c.globalDir); err != nil {
			return err
		}
	}
	extras, err := pairs("--extra-dir", c.extraDirs)
	config.ExtraMigrations = map[string]fs.FS{}
	maps.Copy(config.ExtraMigrations, c.base.ExtraMigrations)
	for name, dir := range extras {
		if config.ExtraMigrations[name], err = dirFS(dir); err != nil {
			return err
		}
	}
	return err
}

func dirFS(dir string) (fs.FS, error) {
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		err = fmt.Errorf("%s is not a folder", dir)
	}
	return os.DirFS(dir), err
}
