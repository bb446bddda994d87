// Package plugincmd has weir plugin, which creates, tests and inspects plugins without a broker.
package plugincmd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/pluginload"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Command is weir plugin.
type Command struct {
	New     newCommand     `cmd:"" help:"Write a plugin project."`
	Test    testCommand    `cmd:"" help:"Run a plugin on sample events, and print its verdicts and their cost."`
	Inspect inspectCommand `cmd:"" help:"Show a plugin's hooks, or why it will not load."`
}

// pluginArgument names a plugin as --plugin does.
type pluginArgument struct {
	Plugin string `arg:"" help:"A .wasm file or an executable, with its settings: PATH[,key=value…]."`
}

// open loads the plugin into a new chain, which logs to standard error at the given level and above.
func (a *pluginArgument) open(ctx context.Context, level slog.Leveler) (*plugins.Chain, *pluginload.Loaded, error) {
	spec, err := pluginload.Parse(a.Plugin)
	if err != nil {
		return nil, nil, err
	}
	chain := plugins.NewChain(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})))
	p, err := spec.Load(ctx, chain, func() string { return "" })
	if err == nil {
		if err = chain.Set(p.Link); err != nil {
			err = errors.Join(err, p.Plugin.Close())
		}
	}
	if err != nil {
		chain.Close()
		return nil, nil, err
	}
	return chain, p, nil
}

type inspectCommand struct {
	pluginArgument `embed:""`
}

func (c *inspectCommand) Run(ctx context.Context) error {
	start := time.Now()
	chain, p, err := c.open(ctx, slog.LevelDebug)
	if err != nil {
		return err
	}
	took, manifest := time.Since(start), p.Plugin.Manifest()
	chain.Close()
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range [][2]string{
		{"name", p.Name},
		{"kind", p.Kind},
		{"hooks", (manifest.Hooks &^ hook.Events).String()},
		{"stable", manifest.Stable.String()},
		{"events", (manifest.Hooks & hook.Events).String()},
		{"filters", quoteAll(manifest.Filters)},
		{"methods", quoteAll(manifest.Methods)},
		{"load time", took.Round(100 * time.Microsecond).String()},
	} {
		if row[1] != "" {
			fmt.Fprintf(out, "%s\t%s\n", row[0], row[1])
		}
	}
	return out.Flush()
}

func quoteAll(texts []string) string { return strings.Trim(fmt.Sprintf("%q", texts), "[]") }
