package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

type statusCommand struct {
	Output outputFlag  `embed:""`
	Remote remoteFlags `embed:"" group:"Finding the broker"`
}

func (c *statusCommand) Run(ctx context.Context) error {
	r, err := c.Remote.connect()
	if err != nil {
		return err
	}
	var s adminapi.Status
	if err := r.call(ctx, http.MethodGet, "status", nil, &s); err != nil {
		return err
	}
	if s.Started.IsZero() {
		return r.stranger("its JSON is something else")
	}
	return c.Output.print(os.Stdout, s, describeStatus(&s))
}

func describeStatus(s *adminapi.Status) string {
	n, now, state := &s.Counts, &s.Now, "ready"
	if !s.Ready {
		state = "not ready: " + termtext.Sentence(s.Problem)
	}
	traffic := func(messages, bytes int64, messageRate, byteRate float64) string {
		return fmt.Sprintf("%s, %s; now %.0f/s, %s/s", amount(messages, "message"), bytesText(bytes), messageRate, bytesText(int64(byteRate)))
	}
	var g grid
	g.field("state", state)
	g.field("version", termtext.Safe(s.Version))
	g.field("started", momentText(s.Started))
	if c := s.Cluster; c != nil {
		g.field("node", word(c.Node))
		g.field("leader", termtext.Safe(cmp.Or(c.Leader, "none is known")))
		for _, m := range c.Members {
			g.field("member", fmt.Sprintf("%s, %s, lag %d", word(m.Name), termtext.Safe(m.State), m.Lag))
		}
		g.field("journal", journalText(c))
	}
	for _, l := range s.Listeners {
		g.field("listener", word(l.Address)+", "+amount(l.Connections, "connection"))
	}
	g.field("connections", fmt.Sprintf("%d, at most %d", n.Connections, n.PeakConnections))
	g.field("sessions", fmt.Sprint(n.Sessions))
	g.field("subscriptions", fmt.Sprint(n.Subscriptions))
	g.field("retained", fmt.Sprint(n.Retained))
	g.field("queued", fmt.Sprint(n.Queued))
	g.field("received", traffic(n.MessagesReceived, n.BytesReceived, now.MessagesReceived, now.BytesReceived))
	g.field("sent", traffic(n.MessagesSent, n.BytesSent, now.MessagesSent, now.BytesSent))
	g.field("dropped", fmt.Sprintf("%s; now %.0f/s", amount(n.MessagesDropped, "message"), now.MessagesDropped))
	g.field("delivery", latencyText(now.Delivery))
	g.field("commit", latencyText(now.Commit))
	g.field("memory", fmt.Sprintf("%s of heap, %s of unsent output, %s of waiting input", bytesText(s.HeapBytes), bytesText(n.BufferedBytes), bytesText(n.InputBytes)))
	g.field("disk", bytesText(n.DiskBytes))
	g.field("incidents", countsText(n.Incidents))
	return g.String()
}

func journalText(c *adminapi.Cluster) string {
	text, separator := bytesText(c.JournalBytes), ", on "
	for _, kept := range c.Copies {
		if text, separator = text+separator+word(kept.Server), ", "; !kept.Current {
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
