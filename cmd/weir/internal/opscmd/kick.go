package opscmd

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// Kick is weir kick.
type Kick struct {
	ID            string            `arg:"" help:"The client id."`
	DeleteSession bool              `help:"Also delete its session, with its subscriptions and queued messages. The client may be offline."`
	Output        cli.OutputFlag    `embed:""`
	Broker        adminclient.Flags `embed:"" group:"Finding the broker"`
}

// Run disconnects the client, or deletes its session.
func (c *Kick) Run(ctx context.Context) error {
	if c.ID == "" {
		return errors.New("the client id is empty; weir clients lists them")
	}
	api, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	method, route, text := http.MethodPost, "client/kick", "disconnected "
	if c.DeleteSession {
		method, route, text = http.MethodDelete, "client", "deleted the session of "
	}
	if err := api.Call(ctx, method, route, url.Values{"id": {c.ID}}, nil); err != nil {
		return err
	}
	return c.Output.Print(os.Stdout, struct {
		ID             string `json:"id"`
		SessionDeleted bool   `json:"session_deleted"`
	}{c.ID, c.DeleteSession}, text+nameText(c.ID)+"\n")
}
