package pgtest

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// chown gives a file to the account that runs the server.
func (l *local) chown(path string) error {
	if l.owner == nil {
		return nil
	}
	return os.Chown(path, int(l.owner.Uid), int(l.owner.Gid))
}

func (l *local) writeFile(path, text string) error {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return err
	}
	return l.chown(path)
}

// newFolder makes an empty folder that goes with the server.
func (l *local) newFolder(prefix string) (string, error) {
	dir, err := os.MkdirTemp(l.work, prefix)
	if err != nil {
		return "", err
	}
	return dir, l.chown(dir)
}

// copyFolder copies the contents of from into to, but for the paths, relative to
// from, that skip names. A running server may remove files meanwhile.
func (l *local) copyFolder(from, to string, skip func(path string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case path == ".":
			return err
		case err != nil:
		case skip(path) && entry.IsDir():
			return fs.SkipDir
		case skip(path):
		case entry.IsDir():
			err = l.mkdir(filepath.Join(to, path))
		default:
			err = l.copyFile(filepath.Join(from, path), filepath.Join(to, path))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func (l *local) mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil {
		return err
	}
	return l.chown(path)
}

func (l *local) copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close(), l.chown(to))
}

// forgetStandby keeps a server that starts on this data from waiting for a synchronous standby.
func (l *local) forgetStandby(data string) error {
	path := filepath.Join(data, "postgresql.auto.conf")
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	lines := slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool {
		return strings.HasPrefix(line, "synchronous_standby_names")
	})
	return l.writeFile(path, strings.Join(lines, "\n"))
}

// remove ends the postmaster and removes its data and its log.
func (l *local) remove() error {
	return errors.Join(l.shutdown(immediateShutdown), os.RemoveAll(l.data), os.RemoveAll(l.logPath()))
}
