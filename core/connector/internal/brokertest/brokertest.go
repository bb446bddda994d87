// Package brokertest runs a broker with connectors inside a test.
package brokertest

import (
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Broker is a broker that listens on loopback, with its set of connectors. It is closed when the test ends.
type Broker struct {
	*core.Broker
	Addr string

	t      *testing.T
	config core.Config
	set    *connector.Set
	mu     sync.Mutex
	log    strings.Builder
}

// New starts a broker on a new data folder. tweaks change its limits.
func New(t *testing.T, tweaks ...func(*core.Limits)) *Broker {
	t.Helper()
	limits := core.DefaultLimits()
	limits.MinFreeDisk = 0
	for _, tweak := range tweaks {
		tweak(&limits)
	}
	b := &Broker{t: t}
	b.config = core.Config{DataDir: t.TempDir(), Limits: &limits, Logger: slog.New(slog.NewTextHandler(b, nil))}
	b.start()
	t.Cleanup(func() {
		b.stop()
		if t.Failed() {
			t.Log(b.Log())
		}
	})
	return b
}

// Must ends the test if err is not nil.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (b *Broker) start() {
	b.t.Helper()
	var err error
	b.Broker, err = core.New(b.config)
	Must(b.t, err)
	addr, err := b.Listen("127.0.0.1:0")
	Must(b.t, err)
	b.Addr, b.set = addr.String(), connector.NewSet(b.Broker, b.config.Logger)
}

func (b *Broker) stop() {
	b.set.Close()
	Must(b.t, b.Close())
}

// Restart closes the broker, and starts it on another port, without connectors.
func (b *Broker) Restart() {
	b.t.Helper()
	b.stop()
	b.start()
}

// TryApply calls the set's Apply.
func (b *Broker) TryApply(configs ...connector.Config) error {
	return b.set.Apply(b.t.Context(), configs...)
}

// Apply is TryApply, and ends the test after an error.
func (b *Broker) Apply(configs ...connector.Config) {
	b.t.Helper()
	Must(b.t, b.TryApply(configs...))
}

// Connect connects a client with a new session.
func (b *Broker) Connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	b.t.Helper()
	conn, err := net.Dial("tcp", b.Addr)
	Must(b.t, err)
	connect := mqtttest.NewConnect(id, options...)
	c := mqtttest.Wrap(b.t, conn, connect.Version)
	c.Send(mqtttest.Raw(connect.Append(nil)))
	c.Expect("CONNACK 0x00")
	return c
}

// Info describes a connector, which must exist.
func (b *Broker) Info(name string) core.ConsumerInfo {
	b.t.Helper()
	list, err := b.Consumers(b.t.Context())
	Must(b.t, err)
	i := slices.IndexFunc(list, func(c core.ConsumerInfo) bool { return c.Name == name })
	if i < 0 {
		b.t.Fatalf("there is no connector %s in %v", name, list)
	}
	return list[i]
}

// AwaitCounts waits until a connector has the given numbers of messages in its backlog, and parked.
func (b *Broker) AwaitCounts(name string, backlog, parked int64) {
	b.t.Helper()
	var info core.ConsumerInfo
	if !mqtttest.Within(func() bool {
		info = b.Info(name)
		return info.Backlog == backlog && info.Parked == parked
	}) {
		b.t.Fatalf("%s has a backlog of %d and %d parked, want %d and %d", name, info.Backlog, info.Parked, backlog, parked)
	}
}

// Write adds to the log.
func (b *Broker) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.log.Write(line)
}

// Log returns all that the broker and its connectors have logged.
func (b *Broker) Log() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.log.String()
}

// AwaitLog waits until the log has a text.
func (b *Broker) AwaitLog(text string) {
	b.t.Helper()
	mqtttest.Eventually(b.t, "the log has "+text, func() bool { return strings.Contains(b.Log(), text) })
}
