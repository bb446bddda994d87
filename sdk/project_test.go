package sdk_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/sdk"
	"github.com/weirmq/weir/sdk/go/hook"
)

// checkStarter builds a new project in an awkward place: in a folder with an unusual name, below
// workspaces that do not list it.
func checkStarter(t *testing.T, language string, env ...string) {
	t.Helper()
	testsize.FullOnly(t)
	above := t.TempDir()
	for name, text := range map[string]string{
		"go.mod":       "module above\n",
		"go.work":      "go 1.26\n\nuse .\n",
		"Cargo.toml":   "[workspace]\nmembers = []\n",
		"package.json": `{"workspaces": ["*"]}`,
	} {
		must(t, os.WriteFile(filepath.Join(above, name), []byte(text), 0o666))
	}
	dir := filepath.Join(above, "1st Plug-in (Zoë's).v2")
	must(t, sdk.WriteProject(dir, language))
	run(t, dir, env, "make")

	g := checkConfinement(t, filepath.Join(dir, "plugin.wasm"), "outside the user's topics")
	message := hook.Message{Topic: "ann/a", Properties: hook.Properties{User: pairs("sender", "forged", "unit", "°C", "sender", "")}}
	c := g.ask(hook.Call{Kind: hook.Transform, Client: &hook.Client{ID: "meter"}, Message: message})
	if got := c.Message.Properties.User; c.Err != nil || !slices.Equal(got, pairs("unit", "°C", "sender", "meter")) {
		t.Errorf("the transform gave %v and %v", got, c.Err)
	}
}

func pairs(texts ...string) (p hook.Pairs) {
	for pair := range slices.Chunk(texts, 2) {
		p.Add(pair[0], pair[1])
	}
	return p
}

func TestGoStarterBuildsOffline(t *testing.T) {
	checkStarter(t, "go", "GOPROXY=off", "GOMODCACHE="+t.TempDir())
}

func TestProjectHoldsOnlySources(t *testing.T) {
	for _, language := range []string{"go", "rust", "c", "assemblyscript"} {
		dir := t.TempDir()
		must(t, sdk.WriteProject(dir, language))
		for _, name := range []string{"README.md", "Makefile", ".gitignore", "weir"} {
			_, err := os.Stat(filepath.Join(dir, name))
			must(t, err)
		}
		if ignored, _ := os.ReadFile(filepath.Join(dir, ".gitignore")); !strings.Contains(string(ignored), "/weir-data/\n") {
			t.Errorf("in the %s project, git would take in the data of the broker that its README starts", language)
		}
		must(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
			for _, unwanted := range []string{"_test.go", "testdata", "target", "node_modules", ".lock", ".wasm"} {
				if strings.HasSuffix(entry.Name(), unwanted) {
					t.Errorf("the %s project holds %s", language, path)
				}
			}
			return err
		}))
	}
}

func TestProjectInANewRepository(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, ".git"), 0o777))
	must(t, sdk.WriteProject(dir, "c"))
}

func TestProjectOverwritesNothing(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "Makefile")
	must(t, os.WriteFile(file, []byte("mine"), 0o666))
	for _, c := range []struct{ dir, language, want string }{
		{dir, "c", "is not empty (it holds Makefile)"},
		{file, "c", "not a directory"},
		{"", "c", "name is empty"},
		{filepath.Join(dir, "new"), "starters", "the languages are go, rust, c, assemblyscript"},
	} {
		if err := sdk.WriteProject(c.dir, c.language); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s in %q: got %v, want %q", c.language, c.dir, err, c.want)
		}
	}
	entries, _ := os.ReadDir(dir)
	if text, _ := os.ReadFile(file); len(entries) != 1 || string(text) != "mine" {
		t.Errorf("the folder now holds %v, and its file %q", entries, text)
	}
}
