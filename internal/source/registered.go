package source

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/pressly/goose/v3"
)

// registryLock is held while goose's global registry is read, since collecting it also writes to it.
var registryLock sync.Mutex

// Registered lists the Go migrations in goose's global registry, where goose.AddMigrationContext puts them.
func Registered() ([]*goose.Source, error) {
	registryLock.Lock()
	defer registryLock.Unlock()
	db := sql.OpenDB(&recorder{})
	defer db.Close()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, nil)
	if errors.Is(err, goose.ErrNoMigrations) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read goose's global registry: %w", err)
	}
	return provider.ListSources(), nil
}

// registeredFuncs returns those migrations themselves, less the versions that listed has.
func registeredFuncs(listed []*goose.Migration) ([]*goose.Migration, error) {
	sources, err := Registered()
	if err != nil || len(sources) == 0 {
		return nil, err
	}
	registryLock.Lock()
	defer registryLock.Unlock()
	// goose hands them out only together with the files of a folder in its own file system.
	// The first of these is an empty one on disk, and the second is in whatever goose.SetBaseFS chose.
	for _, dir := range []string{os.DevNull, "."} {
		all, _ := goose.CollectMigrations(dir, 0, goose.MaxVersion)
		all = slices.DeleteFunc(all, func(m *goose.Migration) bool { return m.Type != goose.TypeGo })
		if len(all) < len(sources) {
			continue
		}
		return slices.DeleteFunc(all, func(m *goose.Migration) bool {
			isSame := func(l *goose.Migration) bool { return l != nil && l.Version == m.Version }
			return slices.ContainsFunc(listed, isSame)
		}), nil
	}
	return nil, errors.New("goose does not hand out its registered migrations with the file system " +
		"that goose.SetBaseFS was given; call that after Open, or list them in Config.GoMigrations")
}
