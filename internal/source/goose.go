package source

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/pressly/goose/v3"
)

// gooseParse returns what goose would send for a file. goose keeps its parser
// internal, so this runs a provider over a driver that only takes notes.
func gooseParse(text string) (up, down []string, transactional bool, err error) {
	notes := &recorder{}
	db := sql.OpenDB(notes)
	defer db.Close()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, oneFile{name: oneFileName, text: text},
		goose.WithDisableVersioning(true), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return nil, nil, false, err
	}
	const directionUp, directionDown = true, false
	if _, err := provider.ApplyVersion(context.Background(), oneFileVersion, directionUp); err != nil {
		return nil, nil, false, err
	}
	up = notes.statements
	notes.statements = nil
	_, err = provider.ApplyVersion(context.Background(), oneFileVersion, directionDown)
	return up, notes.statements, notes.began, err
}

// recorder is a database/sql driver, connection and transaction in one.
type recorder struct {
	statements []string
	began      bool
}

func (r *recorder) Connect(context.Context) (driver.Conn, error) { return r, nil }
func (r *recorder) Open(string) (driver.Conn, error)             { return r, nil }
func (r *recorder) Driver() driver.Driver                        { return r }
func (r *recorder) Prepare(string) (driver.Stmt, error)          { return nil, errors.ErrUnsupported }
func (r *recorder) Close() error                                 { return nil }
func (r *recorder) Commit() error                                { return nil }
func (r *recorder) Rollback() error                              { return nil }

func (r *recorder) Begin() (driver.Tx, error) {
	r.began = true
	return r, nil
}

func (r *recorder) ExecContext(_ context.Context, query string, _ []driver.NamedValue) (driver.Result, error) {
	r.statements = append(r.statements, query)
	return driver.ResultNoRows, nil
}

// maxReparsed is the size up to which each worker's provider parses a file for itself, and keeps a copy.
const maxReparsed = 64 << 10

// FS returns a file system in which goose finds this file alone. It is nil for a
// Go migration, a snapshot, a large file, and one whose variables were read when it was loaded.
func (f *File) FS() fs.FS {
	if f.text == "" {
		return nil
	}
	return oneFile{name: fmt.Sprintf("%d_file.sql", f.Version), text: f.text}
}

// oneFile is a file system that holds one SQL file.
type oneFile struct{ name, text string }

const (
	oneFileName    = "1_file.sql"
	oneFileVersion = 1
)

func (f oneFile) Open(string) (fs.File, error) { return openFile{strings.NewReader(f.text)}, nil }

func (f oneFile) Glob(pattern string) ([]string, error) {
	if pattern == "*.sql" {
		return []string{f.name}, nil
	}
	return nil, nil
}

type openFile struct{ *strings.Reader }

func (openFile) Stat() (fs.FileInfo, error) { return nil, errors.ErrUnsupported }
func (openFile) Close() error               { return nil }
