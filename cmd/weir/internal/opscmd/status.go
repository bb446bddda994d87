// Package opscmd has the commands that operate a broker: status, clients, kick, connectors, trace, reload, backup,
// restore and store check. The last two work on a data folder, and the others use the admin API.
package opscmd

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// Status is weir status.
type Status struct {
	Check  bool              `help:"Exit with status 1 unless the broker is ready."`
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker"`
}

// Run prints the broker's status. With --check, it then fails unless the broker is ready.
func (c *Status) Run(ctx context.Context) error {
	api, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	var s adminapi.Status
	if err := api.Call(ctx, http.MethodGet, "status", nil, &s); err != nil {
		return err
	}
	if s.Started.IsZero() {
		return api.UnexpectedJSON()
	}
	// The list of connectors may wait for other nodes, which a health check must not do. If the list fails, as with an older
	// broker, the status is still worth printing.
	var connectors adminapi.ConnectorList
	if !c.Check && !c.Output.JSON {
		connectors, _ = fetchConnectors(ctx, api)
	}
	if err := c.Output.Print(os.Stdout, s, describeStatus(&s, connectors.Connectors)); err != nil {
		return err
	}
	if c.Check && !s.Ready {
		return fmt.Errorf("the broker is not ready: %s", s.Problem)
	}
	return nil
}

func describeStatus(s *adminapi.Status, connectors []adminapi.Connector) string {
	n, now, state := &s.Counts, &s.Now, "ready"
	if !s.Ready {
		state = "not ready: " + termtext.Sentence(s.Problem)
	}
	traffic := func(messages, bytes int64, messageRate, byteRate float64) string {
		return fmt.Sprintf("%s, %s; now %.0f/s, %s/s", countText(messages, "message"), bytesText(bytes), messageRate,
			bytesText(int64(byteRate)))
	}
	var rows table
	rows.addField("state", state)
	rows.addField("version", termtext.Safe(s.Version))
	rows.addField("started", timeText(s.Started))
	if c := s.Cluster; c != nil {
		rows.addField("node", nameText(c.Node))
		rows.addField("leader", termtext.Safe(cmp.Or(c.Leader, "none is known")))
		for _, m := range c.Members {
			rows.addField("member", fmt.Sprintf("%s, %s, lag %d", nameText(m.Name), termtext.Safe(m.State), m.Lag))
		}
		rows.addField("journal", journalText(c))
		rows.addField("features", featuresText(c))
	}
	for _, l := range s.Listeners {
		rows.addField("listener", nameText(l.Address)+", "+countText(l.Connections, "connection"))
	}
	rows.addField("connections", fmt.Sprintf("%d, at most %d", n.Connections, n.PeakConnections))
	rows.addField("sessions", fmt.Sprint(n.Sessions))
	rows.addField("subscriptions", fmt.Sprint(n.Subscriptions))
	rows.addField("retained", fmt.Sprint(n.Retained))
	rows.addField("queued", fmt.Sprint(n.Queued))
	rows.addField("connectors", connectorsSummary(connectors))
	rows.addField("received", traffic(n.MessagesReceived, n.BytesReceived, now.MessagesReceived, now.BytesReceived))
	rows.addField("sent", traffic(n.MessagesSent, n.BytesSent, now.MessagesSent, now.BytesSent))
	rows.addField("dropped", fmt.Sprintf("%s; now %.0f/s", countText(n.MessagesDropped, "message"), now.MessagesDropped))
	rows.addField("delivery", latencyText(now.Delivery))
	rows.addField("commit", latencyText(now.Commit))
	rows.addField("memory", fmt.Sprintf("%s of heap, %s of unsent output, %s of waiting input", bytesText(s.HeapBytes),
		bytesText(n.BufferedBytes), bytesText(n.InputBytes)))
	rows.addField("disk", bytesText(n.DiskBytes))
	rows.addField("incidents", namedCountsText(n.Incidents))
	return rows.String()
}

func journalText(c *adminapi.Cluster) string {
	text, separator := bytesText(c.JournalBytes), ", on "
	for _, kept := range c.Copies {
		text, separator = text+separator+nameText(kept.Server), ", "
		if !kept.Current {
			text += " (behind)"
		}
	}
	return text
}

func latencyText(l *adminapi.Latency) string {
	if l == nil {
		return ""
	}
	rounded := func(seconds float64) time.Duration { return time.Duration(seconds*1e6) * time.Microsecond }
	return fmt.Sprintf("p50 %v, p99 %v", rounded(l.P50), rounded(l.P99))
}

// featuresText gives the cluster's feature level, and names the nodes that keep it below that of another node.
func featuresText(c *adminapi.Cluster) string {
	text := fmt.Sprint("level ", c.FeatureLevel)
	var lowest []string
	for _, m := range c.Members {
		if m.FeatureLevel == c.FeatureLevel {
			lowest = append(lowest, nameText(m.Name))
		}
	}
	if len(lowest) < len(c.Members) {
		text += "; to raise it, upgrade " + strings.Join(lowest, ", ")
	}
	return text
}
