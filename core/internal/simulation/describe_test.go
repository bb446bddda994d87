package simulation

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

func word(show bool, text string) string {
	if show {
		return text
	}
	return ""
}

func words(parts ...string) string {
	return strings.Join(strings.Fields(strings.Join(parts, " ")), " ")
}

func seconds(n int) string {
	if n == never {
		return "never"
	}
	return strconv.Itoa(n)
}

// label returns a payload without its padding.
func label(payload []byte) string {
	name, _, _ := bytes.Cut(payload, []byte{' '})
	return string(name)
}

func describe(p mqtttest.Packet) string {
	if payload := p.Publish.Payload; len(payload) > 64 {
		return p.Text + " " + label(payload)
	}
	return p.Text
}

func describeFilter(s mqtt.Subscription) string {
	return " " + words(s.Filter, fmt.Sprintf("qos=%d", s.QoS), word(s.NoLocal, "no-local"), word(s.RetainAsPublished, "as-published"),
		word(s.RetainHandling != 0, fmt.Sprintf("handling=%d", s.RetainHandling)))
}

func (c content) String() string {
	return words(c.topic, fmt.Sprintf("qos=%d", c.qos), word(c.retain, "retain"), word(c.empty, "empty"),
		word(c.size > 0, fmt.Sprintf("size=%d", c.size)), word(c.lifetime != never, "expiry="+seconds(c.lifetime)))
}

func (o connectOptions) String() string {
	return words(o.version.String(), word(o.clean, "clean"), "expiry="+seconds(o.interval),
		word(o.window != never, fmt.Sprintf("receive-maximum=%d", o.window)), word(o.smallPackets, fmt.Sprintf("maximum-packet-size=%d", smallPacketLimit)),
		word(o.node > 0, fmt.Sprint("at node ", o.node)))
}

func (l limits) String() string {
	return fmt.Sprintf("loops=%d max_inflight=%d receive_maximum=%d max_backlog=%d cluster_journal_size=%d", l.loops, l.maxInflight, l.receiveMaximum, l.maxBacklog, l.journal)
}
