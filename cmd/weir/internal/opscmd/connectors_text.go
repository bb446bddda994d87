package opscmd

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// maxListedError is how many characters of a connector's last error the table has.
const maxListedError = 80

func connectorsTable(connectors []adminapi.Connector) string {
	if len(connectors) == 0 {
		return "there are no connectors; add a [[bridge]] or a [[sink]] to the config file, and run weir reload\n"
	}
	rows := table{{"NAME", "KIND", "STATE", "NODE", "BACKLOG", "OLDEST", "RATE", "PARKED", "LAST ERROR"}}
	for i := range connectors {
		c := &connectors[i]
		oldest, lastError := "-", "-"
		if c.Backlog > 0 {
			oldest = oldestText(c)
		}
		if e := c.LastError; e != nil {
			lastError = durationText(time.Since(e.Time)) + " ago: " + termtext.Sentence(shortened(e.Cause, maxListedError))
		}
		rows.add(nameText(c.Name), nameText(c.Kind), nameText(string(c.State)), nameText(c.Node), fmt.Sprint(c.Backlog), oldest,
			rateText(c.Rate), fmt.Sprint(c.Parked), lastError)
	}
	if connectors[0].Node == "" {
		node := slices.Index(rows[0], "NODE")
		for i, row := range rows {
			rows[i] = slices.Delete(row, node, node+1)
		}
	}
	return rows.String()
}

func describeConnector(c *adminapi.Connector) string {
	var rows table
	rows.addField("name", nameText(c.Name))
	rows.addField("kind", termtext.Safe(c.Kind))
	rows.addField("target", termtext.Safe(c.Target))
	if c.State == adminapi.ConnectorStopped {
		rows.addField("state", "stopped; it is not in the configuration, and keeps its messages until it is deleted")
	} else {
		rows.addField("state", nameText(string(c.State)))
	}
	rows.addField("since", timeText(c.Since))
	rows.addField("node", termtext.Safe(c.Node))
	for _, filter := range c.Filters {
		rows.addField("filter", nameText(filter))
	}
	rows.addField("backlog", countText(c.Backlog, "message")+", "+bytesText(c.BacklogBytes))
	if c.Backlog > 0 {
		rows.addField("oldest", oldestText(c))
	}
	rows.addField("limit", bytesText(c.MaxBacklog)+", then "+nameText(c.BacklogFull))
	rows.addField("parked", countText(c.Parked, "message")+", "+bytesText(c.ParkedBytes))
	rows.addField("delivered", countText(c.Delivered, "message")+"; now "+rateText(c.Rate))
	rows.addField("received", countText(c.Received, "message"))
	rows.addField("dropped", countText(c.Dropped, "message"))
	rows.addField("last error", eventText(c.LastError))
	return rows.String()
}

// connectorsSummary counts the connectors, and names those that need an operator. It returns "" if there is no connector.
func connectorsSummary(connectors []adminapi.Connector) string {
	if len(connectors) == 0 {
		return ""
	}
	up := 0
	var problems []string
	for i := range connectors {
		c := &connectors[i]
		switch c.State {
		case adminapi.ConnectorUp:
			up++
		case adminapi.ConnectorDown:
			problems = append(problems, nameText(c.Name)+" is down")
		}
		if c.Parked > 0 {
			problems = append(problems, nameText(c.Name)+" has "+countText(c.Parked, "parked message"))
		}
	}
	text := fmt.Sprintf("%d of %d up", up, len(connectors))
	if len(problems) > 0 {
		text += "; " + strings.Join(problems, ", ") + " (see weir connectors)"
	}
	return text
}

func oldestText(c *adminapi.Connector) string {
	return durationText(time.Duration(c.OldestSeconds * float64(time.Second)))
}

func rateText(perSecond float64) string {
	if perSecond > 0 && perSecond < 10 {
		return fmt.Sprintf("%.1f/s", perSecond)
	}
	return fmt.Sprintf("%.0f/s", perSecond)
}

// shortened cuts s after limit characters.
func shortened(s string, limit int) string {
	if characters := []rune(s); len(characters) > limit {
		return string(characters[:limit]) + "…"
	}
	return s
}
