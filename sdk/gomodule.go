package sdk

import (
	"bytes"
	"fmt"
	"go/format"
	"go/parser"
	"go/token"
	"runtime/debug"
	"slices"
	"strings"
)

const (
	goSDK    = "github.com/weirmq/weir/sdk/go"
	goModule = "weir-plugin"
	// goVersion is the oldest version of Go that the Go SDK supports.
	goVersion = "1.26.0"
)

// The modules that a process plugin links: the SDK's direct imports, and their own dependencies.
var (
	directModules = []string{
		"github.com/hashicorp/go-hclog", "github.com/hashicorp/go-plugin", "google.golang.org/grpc", "google.golang.org/protobuf",
	}
	indirectModules = []string{
		"github.com/fatih/color", "github.com/golang/protobuf", "github.com/hashicorp/yamux", "github.com/mattn/go-colorable",
		"github.com/mattn/go-isatty", "github.com/oklog/run", "golang.org/x/net", "golang.org/x/sys", "golang.org/x/text",
		"google.golang.org/genproto/googleapis/rpc",
	}
)

// makeGoModule combines the starter and the SDK into one module, so that the Wasm build needs no other module.
func (p project) makeGoModule() (err error) {
	for name, source := range p {
		if strings.HasSuffix(name, ".go") {
			if p[name], err = moveImports(name, source); err != nil {
				return err
			}
		}
	}
	var linked []*debug.Module
	if info, ok := debug.ReadBuildInfo(); ok {
		linked = info.Deps
	}
	p["go.mod"] = goMod(linked)
	return nil
}

// moveImports rewrites a file's imports of the SDK to point to the project's copy. It parses the
// file instead of replacing text, because the protobuf descriptor also holds the import path,
// prefixed by its length.
func moveImports(name string, source []byte) ([]byte, error) {
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, name, source, parser.ParseComments|parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	for _, spec := range file.Imports {
		spec.Path.Value = strings.Replace(spec.Path.Value, goSDK, goModule+"/"+sdkFolder, 1)
	}
	var moved bytes.Buffer
	err = format.Node(&moved, positions, file)
	return moved.Bytes(), err
}

// goMod returns a go.mod that requires the module versions that this program was built with. The
// SDK is known to work with those versions.
func goMod(linked []*debug.Module) []byte {
	text := fmt.Appendf(nil, "module %s\n\ngo %s\n\n// Only the process build uses these.\nrequire (\n", goModule, goVersion)
	for _, m := range linked {
		switch {
		case slices.Contains(directModules, m.Path):
			text = fmt.Appendf(text, "\t%s %s\n", m.Path, m.Version)
		case slices.Contains(indirectModules, m.Path):
			text = fmt.Appendf(text, "\t%s %s // indirect\n", m.Path, m.Version)
		}
	}
	return append(text, ")\n"...)
}
