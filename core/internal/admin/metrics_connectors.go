package admin

import (
	"github.com/weirmq/weir/internal/adminapi"
)

// collectConnectors asks no other node. In a cluster, only the node that owns a connector reports its figures, so that a sum
// over the nodes counts each message once. A node that stands by reports nothing, unless it has failed to start the connector.
func (c collector) collectConnectors(to scrape) {
	list := c.Engine.Connectors("")
	for i := range list {
		connector := &list[i]
		if connector.Owned || connector.State == adminapi.ConnectorDown {
			collectConnectorState(to, &connector.Connector)
		}
		if connector.Owned {
			collectConnectorCounts(to, &connector.Connector)
		}
	}
}

func collectConnectorState(to scrape, c *adminapi.Connector) {
	to.value("connector_info", "Always 1, with the connector's kind.", 1, "connector", c.Name, "kind", c.Kind)
	if c.State != adminapi.ConnectorStopped {
		up := 0.0
		if c.State == adminapi.ConnectorUp {
			up = 1
		}
		to.value("connector_up", "1 if a connector is up, and 0 if it is down or starting. A stopped connector has no value.", up, "connector", c.Name)
	}
	if c.LastError != nil {
		at := float64(c.LastError.Time.UnixMilli()) / 1000
		to.value("connector_last_error_timestamp_seconds", "Unix time of a connector's last error.", at, "connector", c.Name)
	}
}

func collectConnectorCounts(to scrape, c *adminapi.Connector) {
	for _, m := range []struct {
		name, help string
		value      int64
	}{
		{"connector_backlog_messages", "Stored messages that the other side has not acknowledged.", c.Backlog},
		{"connector_backlog_bytes", "Size of a connector's backlog.", c.BacklogBytes},
		{"connector_backlog_limit_bytes", "The limit on a connector's backlog, and separately on its parked messages.", c.MaxBacklog},
		{"connector_parked_messages", "Messages that the other side has refused for good, until they are retried or dropped.", c.Parked},
		{"connector_parked_bytes", "Size of a connector's parked messages.", c.ParkedBytes},
		{"connector_messages_delivered_total", "Messages that the other side has taken.", c.Delivered},
		{"connector_messages_received_total", "Messages that have come from the other side.", c.Received},
		{"connector_messages_dropped_total", "Messages that a connector has given up, as when its backlog was full.", c.Dropped},
	} {
		to.value(m.name, m.help, float64(m.value), "connector", c.Name)
	}
	to.value("connector_oldest_message_age_seconds", "Age of the first message in a connector's backlog, or 0 if that is empty.", c.OldestSeconds, "connector", c.Name)
}
