package integration

import (
	"fmt"
	"maps"
	"testing/fstest"
)

const (
	up   = "-- +goose Up\n"
	down = "\n-- +goose Down\n"
	noTx = "-- +goose NO TRANSACTION\n" + up
)

// files is a folder of migrations, by name.
type files map[string]string

// history returns n files. Each leaves a row in applied, so one that ran twice shows.
func history(n int) files {
	f := files{"1_base.sql": up + "CREATE TABLE applied (v int);\n" +
		"CREATE TABLE writes (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, token text);\n" +
		"INSERT INTO applied VALUES (1);" + down + "DROP TABLE applied, writes;"}
	for v := 2; v <= n; v++ {
		f = f.then("")
	}
	return f
}

// then adds the next file, which runs sql after leaving its row.
func (f files) then(sql string) files {
	v := len(f) + 1
	const text = up + "INSERT INTO applied VALUES (%d);\n%s" + down + "DELETE FROM applied WHERE v = %[1]d;"
	return f.with(fmt.Sprintf("%d_step.sql", v), fmt.Sprintf(text, v, sql))
}

func (f files) with(name, text string) files {
	next := files{}
	maps.Copy(next, f)
	next[name] = text
	return next
}

func (f files) fs() fstest.MapFS {
	fsys := fstest.MapFS{}
	for name, text := range f {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return fsys
}
