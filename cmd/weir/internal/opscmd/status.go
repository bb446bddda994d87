// Package opscmd has the commands that operate a broker: status, clients, kick, trace, reload, backup, restore and
// store check. The last two work on a data folder, and the others use the admin API.
package opscmd

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

type Status struct {
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker"`
}

func (c *Status) Run(ctx context.Context) error {
	r, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	var s adminapi.Status
	if err := r.Call(ctx, http.MethodGet, "status", nil, &s); err != nil {
		return err
	}
	if s.Started.IsZero() {
		return r.UnexpectedJSON()
	}
	return c.Output.Print(os.Stdout, s, describeStatus(&s))
}

func describeStatus(s *adminapi.Status) string {
	n, now, state := &s.Counts, &s.Now, "ready"
	if !s.Ready {
		state = "not ready: " + termtext.Sentence(s.Problem)
	}
	traffic := func(messages, bytes int64, messageRate, byteRate float64) string {
		return fmt.Sprintf("%s, %s; now %.0f/s, %s/s", countText(messages, "message"), bytesText(bytes), messageRate, bytesText(int64(byteRate)))
	}
	var g table
	g.addField("state", state)
	g.addField("version", termtext.Safe(s.Version))
	g.addField("started", timeText(s.Started))
	if c := s.Cluster; c != nil {
		g.addField("node", nameText(c.Node))
		g.addField("leader", termtext.Safe(cmp.Or(c.Leader, "none is known")))
		for _, m := range c.Members {
			g.addField("member", fmt.Sprintf("%s, %s, lag %d", nameText(m.Name), termtext.Safe(m.State), m.Lag))
		}
		g.addField("journal", journalText(c))
	}
	for _, l := range s.Listeners {
		g.addField("listener", nameText(l.Address)+", "+countText(l.Connections, "connection"))
	}
	g.addField("connections", fmt.Sprintf("%d, at most %d", n.Connections, n.PeakConnections))
	g.addField("sessions", fmt.Sprint(n.Sessions))
	g.addField("subscriptions", fmt.Sprint(n.Subscriptions))
	g.addField("retained", fmt.Sprint(n.Retained))
	g.addField("queued", fmt.Sprint(n.Queued))
	g.addField("received", traffic(n.MessagesReceived, n.BytesReceived, now.MessagesReceived, now.BytesReceived))
	g.addField("sent", traffic(n.MessagesSent, n.BytesSent, now.MessagesSent, now.BytesSent))
	g.addField("dropped", fmt.Sprintf("%s; now %.0f/s", countText(n.MessagesDropped, "message"), now.MessagesDropped))
	g.addField("delivery", latencyText(now.Delivery))
	g.addField("commit", latencyText(now.Commit))
	g.addField("memory", fmt.Sprintf("%s of heap, %s of unsent output, %s of waiting input", bytesText(s.HeapBytes), bytesText(n.BufferedBytes), bytesText(n.InputBytes)))
	g.addField("disk", bytesText(n.DiskBytes))
	g.addField("incidents", namedCountsText(n.Incidents))
	return g.String()
}

func journalText(c *adminapi.Cluster) string {
	text, separator := bytesText(c.JournalBytes), ", on "
	for _, kept := range c.Copies {
		if text, separator = text+separator+nameText(kept.Server), ", "; !kept.Current {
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
