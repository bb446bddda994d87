package opscmd

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// Reload is weir reload.
type Reload struct {
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker" set:"timeout=5m"`
}

// Run has the broker reload, and returns an error if the broker reports a problem.
func (c *Reload) Run(ctx context.Context) error {
	api, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	var result adminapi.Reload
	if err := api.Call(ctx, http.MethodPost, "reload", nil, &result); err != nil {
		return err
	}
	if result.Problems == nil {
		return api.UnexpectedJSON()
	}
	var text strings.Builder
	if len(result.Problems) == 0 {
		text.WriteString("reloaded\n")
	}
	for _, problem := range result.Problems {
		fmt.Fprintln(&text, "problem:", termtext.Sentence(problem))
	}
	if len(result.NeedRestart) > 0 {
		fmt.Fprintln(&text, "these changes need a restart:", termtext.Safe(strings.Join(result.NeedRestart, ", ")))
	}
	if err := c.Output.Print(os.Stdout, result, text.String()); err != nil || len(result.Problems) == 0 {
		return err
	}
	return fmt.Errorf("the reload met %s; what could not be loaded stays as it was", countText(int64(len(result.Problems)), "problem"))
}
