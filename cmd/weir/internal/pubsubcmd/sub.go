package pubsubcmd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// Sub is weir sub.
type Sub struct {
	Filters []string `arg:"" optional:"" name:"filter" sep:"none" help:"What to subscribe to. Put # in quotes."`

	Topic     []string     `short:"t" sep:"none" placeholder:"FILTER" help:"A filter, in place of the argument. Repeatable."`
	QoS       mqtt.QoS     `short:"q" name:"qos" enum:"0,1,2" default:"0" help:"0, 1 or 2."`
	Count     cli.Count    `short:"C" placeholder:"N" help:"Exit after this many messages."`
	Timeout   cli.Duration `short:"W" placeholder:"SECONDS" help:"Exit after this long. It is a failure only if --count was not reached."`
	Verbose   bool         `short:"v" help:"Print the topic before each payload."`
	JSON      bool         `name:"json" xor:"raw,newline" help:"Print each message as a line of JSON, with its properties."`
	Raw       bool         `xor:"raw" help:"Print the bytes as they came. Otherwise backslashes and whatever would not show are escaped."`
	NoNewline bool         `short:"N" xor:"newline" help:"Print no newline after a payload."`

	Client clientFlags `embed:"" group:"Connection"`
}

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *Sub) Validate() error {
	if len(c.Filters)+len(c.Topic) == 0 {
		return errors.New("name a topic filter; '#', in quotes, is every topic")
	}
	for _, s := range c.subscriptions() {
		if err := mqtt.CheckFilter(s.Filter); err != nil {
			return cli.WithoutReasonCode(err)
		}
	}
	return c.Client.check()
}

func (c *Sub) subscriptions() (list []mqtt.Subscription) {
	for _, filter := range slices.Concat(c.Topic, c.Filters) {
		list = append(list, mqtt.Subscription{Filter: filter, QoS: c.QoS})
	}
	return list
}

// Run subscribes and prints messages, until the count or the timeout is reached or it is interrupted.
func (c *Sub) Run(ctx context.Context) error {
	if timeout := time.Duration(c.Timeout); timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %v", timeout))
		defer cancel()
	}
	connection, err := c.Client.dial(ctx)
	if err != nil {
		return err
	}
	defer connection.Close()
	var printed cli.Count
	err = connection.Subscribe(ctx, c.subscriptions(), func(m *mqtt.Publish) (bool, error) {
		printed++
		return printed != c.Count, c.print(m)
	})
	if err == nil && printed < c.Count {
		return fmt.Errorf("%w, with %d of %d messages", context.Cause(ctx), printed, c.Count)
	}
	return err
}

func (c *Sub) print(m *mqtt.Publish) error {
	if c.JSON {
		encoded, err := json.Marshal(newReceivedMessage(m))
		if err == nil {
			_, err = fmt.Printf("%s\n", termtext.SafeJSON(encoded))
		}
		return err
	}
	line := string(m.Payload)
	if c.Verbose {
		line = string(m.Topic) + " " + line
	}
	if !c.Raw {
		line = termtext.Safe(line)
	}
	if !c.NoNewline {
		line += "\n"
	}
	_, err := os.Stdout.WriteString(line)
	return err
}

// receivedMessage is a line of weir sub --json. Its fields have the same names as in the admin API.
type receivedMessage struct {
	Time   time.Time `json:"time"`
	Topic  string    `json:"topic"`
	QoS    mqtt.QoS  `json:"qos"`
	Retain bool      `json:"retain"`
	adminapi.Payload

	ContentType     string                  `json:"content_type,omitempty"`
	ResponseTopic   string                  `json:"response_topic,omitempty"`
	CorrelationData []byte                  `json:"correlation_data,omitempty"`
	Expiry          uint32                  `json:"expiry,omitempty"`
	UserProperties  []adminapi.UserProperty `json:"user_properties,omitempty"`
}

func newReceivedMessage(m *mqtt.Publish) receivedMessage {
	r := receivedMessage{Time: time.Now(), Topic: string(m.Topic), QoS: m.QoS, Retain: m.Retain, Payload: adminapi.NewPayload(m.Payload, len(m.Payload))}
	for p := range m.Properties.All() {
		switch p.ID {
		case mqtt.ContentType:
			r.ContentType = string(p.Value)
		case mqtt.ResponseTopic:
			r.ResponseTopic = string(p.Value)
		case mqtt.CorrelationData:
			r.CorrelationData = p.Value
		case mqtt.MessageExpiry:
			r.Expiry = p.Int
		case mqtt.UserProperty:
			r.UserProperties = append(r.UserProperties, adminapi.UserProperty{Name: string(p.Name), Value: string(p.Value)})
		}
	}
	return r
}
