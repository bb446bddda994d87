package pubsubcmd

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/mqtt"
)

// Pub is weir pub.
type Pub struct {
	First  *verbatim `arg:"" optional:"" name:"topic" help:"Where to publish."`
	Second *verbatim `arg:"" optional:"" name:"message" help:"The payload. Give one that begins with a hyphen as -m, or after --."`

	Topic        *verbatim `short:"t" placeholder:"TOPIC" help:"The topic, in place of the argument."`
	Message      *verbatim `short:"m" placeholder:"TEXT" help:"The payload, in place of the argument."`
	File         string    `short:"f" placeholder:"FILE" help:"Send this file as one message."`
	Stdin        bool      `short:"s" aliases:"stdin-file" help:"Send standard input as one message."`
	Lines        bool      `short:"l" aliases:"stdin-line" help:"Send each line of standard input as a message."`
	Empty        bool      `short:"n" aliases:"null-message" help:"Send an empty message. With --retain, that deletes the topic's retained message."`
	QoS          mqtt.QoS  `short:"q" name:"qos" enum:"0,1,2" default:"0" help:"0, 1 or 2. A broker reports a denied message only above 0, and only in MQTT 5."`
	Retain       bool      `short:"r" help:"Have the broker keep the message for later subscribers."`
	UserProperty []string  `sep:"none" placeholder:"NAME=VALUE" help:"An MQTT 5 user property. Repeatable."`

	Client clientFlags `embed:"" group:"Connection"`
}

// given returns the topic and then the payloads that are on the command line, as flags or as arguments.
func (c *Pub) given() []*verbatim {
	return slices.DeleteFunc([]*verbatim{c.Topic, c.First, c.Second, c.Message}, func(v *verbatim) bool { return v == nil })
}

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *Pub) Validate() error {
	if c.Topic == nil && c.First == nil {
		return errors.New("name a topic and a message")
	}
	payloads := len(c.given()) - 1
	for _, chosen := range []bool{c.File != "", c.Stdin, c.Lines, c.Empty} {
		if chosen {
			payloads++
		}
	}
	if payloads != 1 {
		return errors.New("give the payload in exactly one way: as an argument, or with --message, --file, --stdin, --lines or --empty")
	}
	_, err := c.message()
	return cmp.Or(err, c.Client.check())
}

// message returns the PUBLISH without its payload.
func (c *Pub) message() (mqtt.Publish, error) {
	m := mqtt.Publish{Topic: c.given()[0].bytes(), QoS: c.QoS, Retain: c.Retain}
	for _, property := range c.UserProperty {
		name, value, found := strings.Cut(property, "=")
		if !found {
			return m, fmt.Errorf("--user-property %q: write NAME=VALUE", property)
		}
		if version := mqtt.Version(c.Client.Protocol); version != 0 && version != mqtt.V5 {
			return m, fmt.Errorf("MQTT %v has no user properties", version)
		}
		if err := cmp.Or(checkText("--user-property", name), checkText("--user-property", value)); err != nil {
			return m, err
		}
		m.Properties = m.Properties.AddUser(name, value)
	}
	return m, cli.WithoutReasonCode(mqtt.CheckTopic(string(m.Topic)))
}

// Run connects, publishes each payload, and waits until the broker has received them all.
func (c *Pub) Run(ctx context.Context) error {
	message, err := c.message()
	if err != nil {
		return err
	}
	if len(message.Properties) > 0 {
		c.Client.Protocol = protocol(mqtt.V5) // a fallback to 3.1.1 would lose the properties
	}
	input, err := c.input()
	if err != nil {
		return err
	}
	defer input.Close()
	connection, err := c.Client.dial(ctx)
	if err != nil {
		return err
	}
	defer connection.Close()
	payloads := make(chan []byte)
	var readErr error // set before payloads is closed
	go func() {
		readErr = c.read(input, payloads)
		close(payloads)
	}()
	switch err := connection.Publish(ctx, message, payloads); {
	case err == nil:
		return readErr
	case ctx.Err() != nil:
		return cli.ErrInterrupted
	default:
		return err
	}
}

func (c *Pub) input() (io.ReadCloser, error) {
	switch {
	case c.File != "":
		return os.Open(c.File)
	case c.Stdin, c.Lines:
		return os.Stdin, nil
	case c.Empty:
		return io.NopCloser(bytes.NewReader(nil)), nil
	}
	return io.NopCloser(bytes.NewReader(c.given()[1].bytes())), nil
}

var errHugePayload = errors.New("the payload is over 256 MiB, the most that MQTT can carry")

func (c *Pub) read(input io.Reader, payloads chan<- []byte) error {
	if !c.Lines {
		payload, err := io.ReadAll(io.LimitReader(input, mqtt.MaxPacketSize))
		if len(payload) == mqtt.MaxPacketSize {
			return errHugePayload
		}
		if err == nil {
			payloads <- payload
		}
		return err
	}
	lines := bufio.NewScanner(input)
	lines.Buffer(nil, mqtt.MaxPacketSize)
	for lines.Scan() {
		payloads <- bytes.Clone(lines.Bytes())
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return errHugePayload
	}
	return lines.Err()
}
