package source

import (
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"

	"github.com/pressly/goose/v3"
)

// GoChecksum stands in for that of any Go migration.
const GoChecksum = "go"

// goFile wraps a migration made by goose.NewGoMigration. Code has no checksum,
// so its key follows the commit that the binary was built from.
func goFile(m *goose.Migration) (*File, error) {
	if m == nil || m.Version < 1 || m.Type != goose.TypeGo {
		return nil, errors.New(
			"each of Config.GoMigrations must come from goose.NewGoMigration, with a version above 0")
	}
	f := &File{Version: m.Version, Name: fmt.Sprintf("%d.go", m.Version), Checksum: GoChecksum}
	if m.Source != "" {
		f.goName = filepath.Base(m.Source)
	}
	f.Key = fmt.Sprintf("/%d/go", m.Version)
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				f.Key += setting.Value
			}
		}
	}
	if name := flywayName.FindStringSubmatch(m.Source); name != nil {
		f.Flyway = name[1]
	}
	f.Up = goScript(Step{RunTx: m.UpFnContext, RunDB: m.UpFnNoTxContext})
	f.Down = goScript(Step{RunTx: m.DownFnContext, RunDB: m.DownFnNoTxContext})
	if m.DownFnContext == nil && m.DownFnNoTxContext == nil {
		f.NoDown = faultf(f.Name, 0, "it has no down function")
	}
	twoUps := m.UpFnContext != nil && m.UpFnNoTxContext != nil
	twoDowns := m.DownFnContext != nil && m.DownFnNoTxContext != nil
	if twoUps || twoDowns {
		return nil, faultf(f.Name, 0, "set RunTx or RunDB, not both")
	}
	// Outside a transaction, a look at the tenant could not be taken back.
	f.ReadsTenant = f.Up.NoTransaction
	return f, nil
}

func goScript(step Step) Script {
	if step.RunDB != nil {
		step.Kind = Opaque
	}
	return Script{Steps: []Step{step}, NoTransaction: step.RunDB != nil}
}
