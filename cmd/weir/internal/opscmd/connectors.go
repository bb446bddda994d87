package opscmd

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
)

// Connectors is weir connectors. Its timeout is long, since the broker answers retry --all only when it has moved every
// message.
type Connectors struct {
	Show   showConnectors  `cmd:"" default:"withargs" help:"List the bridges and sinks, or show one in detail. The word show may be left out."`
	Parked listParked      `cmd:"" help:"List the messages that the other side has refused for good."`
	Retry  retryParked     `cmd:"" help:"Move parked messages to the end of the backlog."`
	Drop   dropParked      `cmd:"" help:"Delete parked messages."`
	Delete deleteConnector `cmd:"" help:"Delete a stopped connector, with its backlog and its parked messages."`

	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker" set:"timeout=1m"`
}

// connectorName is the argument that names a connector.
type connectorName string

func (n *connectorName) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return errors.New("the name is empty; weir connectors lists the names")
	}
	*n = connectorName(text)
	return nil
}

func (n connectorName) query() url.Values { return url.Values{"name": {string(n)}} }

func fetchConnectors(ctx context.Context, api *adminclient.Client) (list adminapi.ConnectorList, err error) {
	if err = api.Call(ctx, http.MethodGet, "connectors", nil, &list); err == nil && list.Connectors == nil {
		err = api.UnexpectedJSON()
	}
	return list, err
}

func fetchConnector(ctx context.Context, api *adminclient.Client, name connectorName) (*adminapi.Connector, error) {
	list, err := fetchConnectors(ctx, api)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(list.Connectors, func(c adminapi.Connector) bool { return c.Name == string(name) })
	if i < 0 {
		return nil, fmt.Errorf("there is no connector %q; weir connectors lists them", name)
	}
	return &list.Connectors[i], nil
}

// showConnectors is weir connectors show.
type showConnectors struct {
	Name connectorName `arg:"" optional:"" help:"Show this one connector in detail."`
}

// Run lists the connectors, or describes the one that is named.
func (c *showConnectors) Run(ctx context.Context, parent *Connectors) error {
	api, err := parent.Broker.Connect()
	if err != nil {
		return err
	}
	if c.Name == "" {
		list, err := fetchConnectors(ctx, api)
		if err != nil {
			return err
		}
		return parent.Output.Print(os.Stdout, list, connectorsTable(list.Connectors))
	}
	connector, err := fetchConnector(ctx, api, c.Name)
	if err != nil {
		return err
	}
	return parent.Output.Print(os.Stdout, connector, describeConnector(connector))
}

// deleteConnector is weir connectors delete.
type deleteConnector struct {
	Name connectorName `arg:"" help:"The connector's name."`
}

// Run deletes the connector, and prints how many messages it had just before.
func (c *deleteConnector) Run(ctx context.Context, parent *Connectors) error {
	api, err := parent.Broker.Connect()
	if err != nil {
		return err
	}
	connector, err := fetchConnector(ctx, api, c.Name)
	if err != nil {
		return err
	}
	if err := api.Call(ctx, http.MethodDelete, "connector", c.Name.query(), nil); err != nil {
		return err
	}
	text := fmt.Sprintf("deleted %s, with %s in its backlog and %d parked\n", nameText(connector.Name),
		countText(connector.Backlog, "message"), connector.Parked)
	return parent.Output.Print(os.Stdout, struct {
		Name    string `json:"name"`
		Backlog int64  `json:"backlog"`
		Parked  int64  `json:"parked"`
	}{connector.Name, connector.Backlog, connector.Parked}, text)
}
