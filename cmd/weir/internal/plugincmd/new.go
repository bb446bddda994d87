package plugincmd

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/weirmq/weir/sdk"
)

type newCommand struct {
	Lang string `required:"" enum:"go,rust,c,assemblyscript" placeholder:"LANGUAGE" help:"go, rust, c or assemblyscript."`
	Dir  string `arg:"" help:"A new or empty folder for the project."`
}

func (c *newCommand) Run() error {
	if err := sdk.WriteProject(c.Dir, c.Lang); err != nil {
		return err
	}
	_, err := fmt.Printf(`Wrote a plugin project in %s. Next:

%s  make
  weir plugin test plugin.wasm,token=secret
  weir serve --plugin plugin.wasm,token=secret
`, c.Dir, cdLine(c.Dir))
	return err
}

// cdLine returns a shell command that enters dir, or "" if dir is the current folder.
func cdLine(dir string) string {
	dir = filepath.Clean(dir)
	switch {
	case dir == ".":
		return ""
	case strings.HasPrefix(dir, "-"):
		dir = "./" + dir
	}
	if regexp.MustCompile(`[^\w./-]`).MatchString(dir) {
		dir = "'" + strings.ReplaceAll(dir, "'", `'\''`) + "'"
	}
	return "  cd " + dir + "\n"
}
