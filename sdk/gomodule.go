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
	// goVersion is the least that the Go SDK needs.
	goVersion = "1.26.0"
)

// The modules that a process plugin links: those that the SDK imports, and those that they do.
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

// makeGoModule makes one module of the starter and the SDK, so that the Wasm build needs no other.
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

// moveImports parses instead of replacing text, because the protobuf descriptor holds the import
// path too, after its length.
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

// goMod requires the versions that this program was built with, which the SDK is known to work with.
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
