package opscmd

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// maxTraceLine has room for several of MQTT's longest strings, with every byte escaped.
const maxTraceLine = 4 << 20

// Trace is weir trace.
type Trace struct {
	Client string            `placeholder:"ID" help:"Show what happens to this client and its messages."`
	Topic  string            `placeholder:"FILTER" help:"Show what happens to messages on these topics. With --client, also why it does not get one."`
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker"`
}

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *Trace) Validate() error {
	if c.Client == "" && c.Topic == "" {
		return errors.New("name a --client, a --topic, or both")
	}
	if c.Topic != "" {
		return cli.WithoutReasonCode(mqtt.CheckFilter(c.Topic))
	}
	return nil
}

// Run prints the broker's trace events until it is interrupted.
func (c *Trace) Run(ctx context.Context) error {
	api, err := c.Broker.Connect()
	if err == nil {
		err = c.follow(ctx, api)
	}
	if ctx.Err() != nil {
		return nil //nolint:nilerr // an interrupt is how a trace ends
	}
	return err
}

func (c *Trace) follow(ctx context.Context, api *adminclient.Client) error {
	body, err := api.Open(ctx, http.MethodGet, "trace", nonEmpty(map[string]string{"client": c.Client, "filter": c.Topic}),
		"application/x-ndjson")
	if err != nil {
		return err
	}
	defer body.Close()
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxTraceLine)
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue
		}
		var e adminapi.TraceEvent
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			break // the stream has ended in the middle of a line
		}
		text := describeEvent(&e)
		if c.Output.JSON {
			text = cli.JSONText(&e, "")
		}
		if _, err := io.WriteString(os.Stdout, text); err != nil {
			return err
		}
	}
	return errors.New("the trace has ended: the broker has stopped, the connection is lost, or the output was not being read")
}

func describeEvent(e *adminapi.TraceEvent) string {
	var line strings.Builder
	fmt.Fprintf(&line, "%s %-12s", e.Time.Local().Format("15:04:05.000"), nameText(string(e.Step)))
	field := func(name string, present bool, value any) {
		if present {
			fmt.Fprintf(&line, " %s=%v", name, value)
		}
	}
	field("client", e.Client != "", nameText(e.Client))
	field("group", e.Group != "", nameText(e.Group))
	field("topic", e.Topic != "", nameText(e.Topic))
	if e.QoS != nil {
		field("qos", true, *e.QoS)
	}
	field("retain", e.Retain, true)
	field("id", e.PacketID != 0, e.PacketID)
	if m := e.Message; m != nil {
		name := "payload"
		if m.Encoding == adminapi.Base64 {
			name = "base64"
		}
		field("size", true, m.Size)
		field(name, true, payloadText(m))
	}
	field("plugin", e.Plugin != "", nameText(e.Plugin))
	field("incident", e.Incident != "", nameText(e.Incident))
	if e.Detail != "" {
		line.WriteString(" (" + termtext.Sentence(e.Detail) + ")")
	}
	return strings.TrimRight(line.String(), " ") + "\n"
}
