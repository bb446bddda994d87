//go:build peers

package pgtest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
)

// nobody is the user and the group that PostgreSQL runs as when the test runs as root, which PostgreSQL refuses.
const nobody = 65534

// command prepares one of PostgreSQL's programs.
func command(name string, args ...string) (*exec.Cmd, error) {
	paths, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name)
	if len(paths) == 0 {
		return nil, errors.New("this test needs PostgreSQL: apt-get install postgresql")
	}
	cmd := exec.Command(paths[len(paths)-1], args...)
	cmd.Dir = "/"
	cmd.SysProcAttr = processAttributes()
	if os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return cmd, nil
}

// own gives a file to the user that PostgreSQL runs as.
func own(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, nobody, nobody)
}

func writeOwned(path string, content []byte) error {
	if err := os.WriteFile(path, content, 0o600); err != nil {
		return err
	}
	return own(path)
}

// ownedTempDir is used in place of testing's TempDir, whose parent folder other users may not be able to enter.
func ownedTempDir() (string, error) {
	dir, err := os.MkdirTemp("", "pgtest")
	if err != nil {
		return "", err
	}
	return dir, own(dir)
}

// entry is a file or a folder that initdb has made. Its path is relative to the data folder.
type entry struct {
	path    string
	isDir   bool
	content []byte
}

// template runs initdb once in a process, since initdb is much slower than a copy of its result.
// The result is kept in memory, so that no folder is left when the process ends.
var template = sync.OnceValues(func() ([]entry, error) {
	dir, err := ownedTempDir()
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	data, passwordFile := filepath.Join(dir, "data"), filepath.Join(dir, "password")
	if err := writeOwned(passwordFile, []byte(Password)); err != nil {
		return nil, err
	}
	cmd, err := command("initdb", "--no-sync", "--pgdata", data, "--username", "weir", "--pwfile", passwordFile,
		"--auth", "scram-sha-256", "--encoding", "UTF8", "--locale", "C")
	if err != nil {
		return nil, err
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("initdb: %w\n%s", err, out)
	}
	var entries []entry
	files := os.DirFS(data)
	err = fs.WalkDir(files, ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		e := entry{path: path, isDir: d.IsDir()}
		if !e.isDir {
			e.content, err = fs.ReadFile(files, path)
		}
		entries = append(entries, e)
		return err
	})
	return entries, err
})

// newDataDir makes a data folder from the template.
func newDataDir() (string, error) {
	entries, err := template()
	if err != nil {
		return "", err
	}
	dir, err := ownedTempDir()
	if err != nil {
		return "", err
	}
	for _, e := range entries {
		path := filepath.Join(dir, e.path)
		if e.isDir {
			err = errors.Join(os.MkdirAll(path, 0o700), own(path))
		} else {
			err = writeOwned(path, e.content)
		}
		if err != nil {
			os.RemoveAll(dir)
			return "", err
		}
	}
	return dir, nil
}
