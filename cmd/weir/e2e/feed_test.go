package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

const (
	feedWindow = 40
	// feedIDs is the number of packet ids that a feed uses. It is small, so that a broker that wrongly remembers an id
	// soon gets that id again.
	feedIDs = feedWindow + 10
)

var randomBytes = sync.OnceValue(func() []byte {
	b := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
})

// numberedPayload returns the number n, then pseudorandom bytes that depend only on series and n. Most payloads are
// short, and a few have up to 256 KiB.
func numberedPayload(series, n int) []byte {
	r, limit := rand.New(rand.NewPCG(uint64(series), uint64(n))), 200
	switch percent := r.IntN(100); {
	case percent < 3:
		limit = 256 << 10
	case percent < 15:
		limit = 8 << 10
	}
	from := r.IntN(len(randomBytes()) - limit)
	return append(fmt.Appendf(nil, "%d ", n), randomBytes()[from:from+r.IntN(limit)]...)
}

func anyVersion() mqtt.Version { return mqtt.V31 + rand.N[mqtt.Version](3) }

// identity is a client id with its connect options, for a client that reconnects. Only one goroutine may use it at a
// time.
type identity struct {
	id         string
	version    mqtt.Version
	clean      bool
	options    []mqtttest.Option
	hasSession bool // the broker has acknowledged its session
}

// errLost marks a failure that shows a loss of acknowledged data. .ci/without-fsync looks for its text.
var errLost = errors.New("acknowledged and lost")

// connectionError is a failed or closed connection, which is expected after a kill.
type connectionError struct{ error }

func (e connectionError) Unwrap() error { return e.error }

func nextPacket(c *mqtttest.Client) (mqtttest.Packet, error) {
	p, err := c.TryNext()
	if malformed := (*mqtt.Error)(nil); err != nil && !errors.As(err, &malformed) {
		return p, connectionError{err}
	}
	return p, err
}

// exchange sends a packet and expects an answer. Like the functions below, it ignores a write error, because the next
// read fails too.
func exchange(c *mqtttest.Client, packet mqtttest.Appender, answer string) error {
	_ = c.TrySend(packet)
	p, err := nextPacket(c)
	if err == nil && !mqtttest.Matches(answer, p.Text) {
		return fmt.Errorf("want %s, got %s", answer, p.Text)
	}
	return err
}

// connect sends the CONNECT, and checks that the broker still has the session if it had one.
func (p *identity) connect(c *mqtttest.Client, more ...mqtttest.Option) error {
	options := slices.Concat([]mqtttest.Option{mqtttest.Version(p.version)}, p.options, more)
	if !p.clean {
		options = append(options, mqtttest.Persistent)
	}
	_ = c.TrySend(mqtttest.Raw(mqtttest.NewConnect(p.id, options...).Append(nil)))
	switch answer, err := nextPacket(c); {
	case err != nil:
		return err
	case answer.Text == "CONNACK 0x00 present":
	case answer.Text != "CONNACK 0x00":
		return fmt.Errorf("its CONNECT got %s", answer.Text)
	case p.hasSession && p.version != mqtt.V31: // MQTT 3.1 has no Session Present flag
		return fmt.Errorf("%w: its session", errLost)
	}
	p.hasSession = !p.clean
	return nil
}

// feed publishes numbered messages to its own topic. It keeps the client's session state across connections.
type feed struct {
	identity
	index   int
	qos     mqtt.QoS
	next    atomic.Int64
	pending []unconfirmed // in the order sent
}

type unconfirmed struct {
	number   int
	received bool
}

func (u unconfirmed) id() uint16 { return uint16(u.number%feedIDs + 1) }

// newFeeds returns a feed for each protocol version at each QoS. The MQTT 3.1.1 feeds use a clean session below QoS 2.
func newFeeds(levels ...mqtt.QoS) (feeds []*feed) {
	for _, qos := range levels {
		for _, v := range []mqtt.Version{mqtt.V31, mqtt.V311, mqtt.V5} {
			who := identity{id: "feed" + strconv.Itoa(len(feeds)), version: v, clean: v == mqtt.V311 && qos < 2}
			feeds = append(feeds, &feed{identity: who, index: len(feeds), qos: qos})
		}
	}
	return feeds
}

func (f *feed) packet(u unconfirmed, dup bool) mqtttest.Appender {
	if u.received {
		return &mqtt.Ack{Type: mqtt.PUBREL, ID: u.id()}
	}
	p := &mqtt.Publish{Topic: fmt.Appendf(nil, "t/%d/%d", f.qos, f.index), Payload: numberedPayload(f.index, u.number), QoS: f.qos, Dup: dup}
	if f.qos > 0 {
		p.ID = u.id()
	}
	return p
}

// resend sends again, on a new connection, the packets that were unacknowledged on the previous connection.
func (f *feed) resend(c *mqtttest.Client) {
	for _, u := range f.pending {
		_ = c.TrySend(f.packet(u, !f.clean))
	}
}

// send publishes up to n more messages, as far as the window has room.
func (f *feed) send(c *mqtttest.Client, n int) {
	for range min(n, feedWindow-len(f.pending)) {
		u := unconfirmed{number: int(f.next.Add(1) - 1)}
		_ = c.TrySend(f.packet(u, false))
		if f.qos > 0 {
			f.pending = append(f.pending, u)
		}
	}
}

// confirm reads and checks one acknowledgement. Acknowledgements of one kind must come in the order in which the messages
// were sent [MQTT-4.6.0-2] [MQTT-4.6.0-3].
func (f *feed) confirm(c *mqtttest.Client) (mqtt.Type, error) {
	p, err := nextPacket(c)
	if err != nil {
		return 0, err
	}
	i := 0
	if p.Type == mqtt.PUBREC {
		i = slices.IndexFunc(f.pending, func(u unconfirmed) bool { return !u.received })
	}
	if i < 0 || i >= len(f.pending) || p.ID != f.pending[i].id() || !f.awaits(f.pending[i], p.Text) {
		return 0, fmt.Errorf("got %s with %v unconfirmed", p.Text, f.pending)
	}
	if p.Type == mqtt.PUBREC {
		f.pending[i].received = true
		_ = c.TrySend(f.packet(f.pending[i], false))
	} else {
		f.pending = f.pending[1:]
	}
	return p.Type, nil
}

func (f *feed) awaits(u unconfirmed, answer string) bool {
	switch {
	case f.qos == 1:
		return mqtttest.Matches("PUBACK *", answer)
	case !u.received:
		return mqtttest.Matches("PUBREC *", answer)
	}
	// The broker may already have released the packet id of a PUBREL that is sent again.
	return mqtttest.Matches("PUBCOMP *", answer) || mqtttest.Matches("PUBCOMP * 0x92", answer)
}

// flush waits until all that was sent is confirmed.
func (f *feed) flush(c *mqtttest.Client) error {
	for len(f.pending) > 0 {
		if _, err := f.confirm(c); err != nil {
			return err
		}
	}
	return nil
}
