// Package sdk creates new plugin projects. The SDKs themselves are in its subfolders.
package sdk

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// The patterns list files instead of folders, so that build output (target, node_modules) is not
// embedded. The folder go is an exception, because a Go build leaves no output there.
//
//go:embed go
//go:embed rust/Cargo.toml rust/README.md rust/build.sh rust/src/*.rs
//go:embed c/README.md c/build.sh c/*.[ch]
//go:embed assemblyscript/README.md assemblyscript/asconfig.json assemblyscript/package.json assemblyscript/*.ts
//go:embed starters/README.md starters/*/README.md starters/*/Makefile starters/*/.gitignore
//go:embed starters/go/*.go starters/c/*.c starters/rust/Cargo.toml starters/rust/src/*.rs
//go:embed starters/assemblyscript/*.ts starters/assemblyscript/*config.json
var sources embed.FS

var languages = []string{"go", "rust", "c", "assemblyscript"}

// sdkFolder is where a project has its copy of the SDK.
const sdkFolder = "weir"

// project maps slash-separated paths to file contents. No content depends on the name of the
// project's folder, so that name need not be valid in any language.
type project map[string][]byte

// WriteProject writes a starter plugin and a copy of its SDK into dir, which must be new, or empty
// except for .git. language is go, rust, c or assemblyscript. Running make in dir then builds plugin.wasm.
func WriteProject(dir, language string) error {
	p, err := newProject(language)
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(dir)
	entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() == ".git" })
	switch {
	case dir == "":
		return errors.New("the folder's name is empty")
	case len(entries) > 0:
		return fmt.Errorf("%s is not empty (it holds %s); name a new or empty folder", dir, entries[0].Name())
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	for name, content := range p {
		name = filepath.Join(dir, filepath.FromSlash(name))
		if err := os.MkdirAll(filepath.Dir(name), 0o777); err != nil {
			return err
		}
		if err := os.WriteFile(name, content, 0o666); err != nil {
			return err
		}
	}
	return nil
}

func newProject(language string) (project, error) {
	if !slices.Contains(languages, language) {
		return nil, fmt.Errorf("there is no SDK for %q; the languages are %s", language, strings.Join(languages, ", "))
	}
	p := project{}
	introduction, err := sources.ReadFile("starters/README.md")
	if err := errors.Join(err, p.add("starters/"+language, "."), p.add(language, sdkFolder)); err != nil {
		return nil, err
	}
	p["README.md"] = slices.Concat(introduction, []byte("\n"), p["README.md"])
	switch language {
	case "go":
		err = p.makeGoModule()
	case "assemblyscript":
		err = p.makeNPMPackage()
	}
	return p, err
}

// add copies an embedded folder, without its tests.
func (p project) add(from, to string) error {
	return fs.WalkDir(sources, from, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "testdata":
			return fs.SkipDir
		case entry.IsDir(), strings.HasSuffix(name, "_test.go"):
			return nil
		}
		p[path.Join(to, strings.TrimPrefix(name, from))], err = sources.ReadFile(name)
		return err
	})
}
