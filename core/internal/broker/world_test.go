package broker

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/goleak"

	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testLoops = 2

// transports lists the ways in which the tests reach the broker: a network and a stack of layers. A test names a driver
// and a transport together, as in "uring/tls". A driver's name alone means no layers.
var transports = map[string]struct{ network, stack string }{
	"":           {"tcp", ""},
	"unix+proxy": {"unix", "proxy"},
	"tls":        {"tcp", "tls"},
	"ws":         {"tcp", "ws"},
	"wss":        {"tcp", "tls12+ws"},
	"cluster":    {"tcp", ""},
}

// protocolTransports lists the combinations on which run runs a test: every driver without layers, and every transport
// on one driver. Package netio tests the other combinations.
var protocolTransports = []string{"memory", "netpoll", "uring", "netpoll/unix+proxy", "uring/tls", "memory/ws", "netpoll/wss"}

// startDriver returns a new driver, and a function that dials one of its listeners.
func (w *world) startDriver() (netio.Driver, func(net.Addr) (net.Conn, error)) {
	if w.driver == "memory" {
		d := memory.New(testLoops)
		return d, func(a net.Addr) (net.Conn, error) { return d.Dial(a.String()) }
	}
	return StartDriver(w.T, w.driver, testLoops), func(a net.Addr) (net.Conn, error) { return net.Dial(a.Network(), a.String()) }
}

var versions = []mqtt.Version{mqtt.V31, mqtt.V311, mqtt.V5}

// world is the fixture of these tests: a whole broker, on a fake clock and a fake disk. In a test of a cluster, each
// node is a world, and the test is given the first.
type world struct {
	*testing.T
	limits Limits
	hooks  *plugins.Chain
	inline hook.Kind // the kinds of hooks that install lets answer on the event loops
	policy Policy
	adjust func(*Options, *Listener) // if set, changes the settings at each start
	clock  fakeClock
	disk   *fakeDisk
	log    logBuffer

	driver, network, address string
	layers                   *Transport

	b      *Broker // nil while the broker is stopped
	dial   func() (net.Conn, error)
	probes map[byte]net.Conn // a connection to the probe on each event loop

	*testCluster // nil unless the world is the first node of a cluster
}

// run runs a test over each of protocolTransports in turn, and then on a cluster unless the test has called
// notOnCluster.
//
// Only top-level tests are parallel. Package testing keeps the cleanups of a parallel subtest, and with them its broker
// and disk, until the last parallel test has ended.
func run(t *testing.T, test func(*world), tweaks ...func(*Limits)) {
	t.Helper()
	targets := protocolTransports
	if runsOnCluster(t) {
		targets = append(slices.Clip(targets), "memory/cluster")
	}
	for _, over := range targets {
		t.Run(over, func(t *testing.T) { test(newWorld(t, over, tweaks...)) })
	}
}

// runVersions runs a test over every transport and protocol version.
func runVersions(t *testing.T, test func(*world, Option), tweaks ...func(*Limits)) {
	t.Helper()
	for _, v := range versions {
		t.Run(v.String(), func(t *testing.T) { run(t, func(w *world) { test(w, Version(v)) }, tweaks...) })
	}
}

// newWorld starts a broker on the driver and transport that over names, and stops it when the test ends.
func newWorld(t *testing.T, over string, tweaks ...func(*Limits)) *world {
	t.Helper()
	driver, transport, _ := strings.Cut(over, "/")
	NeedDriver(t, driver)
	w := &world{T: t, driver: driver, disk: &fakeDisk{mem: vfs.NewCrashableMem()}, limits: Limits{
		MaxPacketSize: 16 << 20, MaxConnectSize: 512 << 10, ConnectTimeout: 10 * time.Second, MaxTopicLevels: 200,
		MaxSubscriptions: 10_000, MaxTopicAliases: 128, ReceiveMaximum: 1024, MaxInflight: 1024, MaxClientOutput: 32 << 20,
		OutputBudget: 1 << 30, MaxBacklog: 1 << 30, MaxConnections: 10_000, MinFreeDisk: 1,
	}}
	for _, tweak := range tweaks {
		tweak(&w.limits)
	}
	w.network, w.address, w.layers = transports[transport].network, "127.0.0.1:0", NewTransport(t, transports[transport].stack)
	if w.network == "unix" {
		w.address = filepath.Join(SocketDir(t), "s")
	}
	w.hooks = plugins.NewChain(slog.New(slog.NewTextHandler(&w.log, nil)))
	if transport == "cluster" {
		w.buildCluster()
	}
	w.start()
	t.Cleanup(func() {
		w.stop()
		for _, node := range w.nodes() {
			node.hooks.Close()
		}
		if t.Failed() {
			t.Log(w.logs())
		}
	})
	return w
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) start() {
	w.Helper()
	if w.testCluster != nil {
		w.startCluster()
	} else {
		w.startBroker(w.adjust)
	}
}

func (w *world) startBroker(adjust func(*Options, *Listener)) {
	w.Helper()
	opts, listener := Options{
		Store: store.Options{Dir: "/data", FS: w.disk.fs()}, Logger: slog.New(slog.NewTextHandler(&w.log, nil)), Clock: &w.clock, Limits: w.limits,
		Hooks: w.hooks, Policy: w.policy,
	}, &Listener{Name: "test"}
	if adjust != nil {
		adjust(&opts, listener)
	}
	b, err := New(opts)
	w.must(err)
	d, dial := w.startDriver()
	ln, err := d.Listen(w.network, w.address, w.layers.Serve(b.Use(d, Access{})(listener)))
	w.must(err)
	w.b, w.dial = b, func() (net.Conn, error) {
		conn, err := dial(ln.Addr())
		if err != nil {
			return nil, err
		}
		return w.layers.Open(conn)
	}
	w.placeProbes(d, dial)
}

// stop shuts down every node. It does not wait for clients to close their connections, since the fake clock would never
// time them out.
func (w *world) stop() {
	for _, node := range w.nodes() {
		node.stopBroker()
	}
}

func (w *world) stopBroker() {
	if w.b == nil {
		return
	}
	w.disk.resume()
	b := w.b
	w.b = nil
	b.closeTimeout = 0
	w.must(b.Close())
}

// crash stops every node as a power failure would: data that was not synced is lost.
func (w *world) crash() {
	if w.testCluster != nil {
		for i := range w.members {
			w.cutOffNode(i)
		}
	}
	for _, node := range w.nodes() {
		node.crashBroker()
	}
}

func (w *world) crashBroker() {
	survivor := w.disk.mem.CrashClone(vfs.CrashCloneCfg{})
	w.stopBroker()
	w.disk = &fakeDisk{mem: survivor}
}

// restarts lists the two ways in which a broker can go down and come back.
var restarts = map[string]func(*world){
	"stop":  func(w *world) { w.stop(); w.start() },
	"crash": func(w *world) { w.crash(); w.start() },
}

// runRestarts runs a test once for each kind of restart.
func runRestarts(t *testing.T, test func(w *world, restart func()), tweaks ...func(*Limits)) {
	t.Helper()
	for name, restart := range restarts {
		t.Run(name, func(t *testing.T) { run(t, func(w *world) { test(w, func() { restart(w) }) }, tweaks...) })
	}
}

// flush waits until the whole journal is committed, including changes for which no acknowledgement is sent.
func (w *world) flush() {
	w.Helper()
	if w.testCluster != nil {
		w.converge()
	}
	w.must(w.b.awaitDurable(w.Context(), w.b.store.Last()))
}

// advance moves the fake clock forward, and returns when the event loops have acted on the timers that fired.
func (w *world) advance(d time.Duration) {
	w.Helper()
	for _, node := range w.nodes() {
		node.clock.advance(d)
	}
	if w.b != nil {
		w.awaitLoops()
	}
}

// awaitLoops returns when every event loop has handled the input and the wake-ups that were waiting for it. To find that
// out, it sends a byte to the probe on each loop and reads the answer.
func (w *world) awaitLoops() {
	w.Helper()
	if w.testCluster != nil {
		w.converge()
	}
	for _, node := range w.nodes() {
		node.probeLoops()
	}
}

func (w *world) probeLoops() {
	w.Helper()
	for _, probe := range w.probes {
		_, err := probe.Write([]byte{0})
		w.must(err)
		_, err = probe.Read([]byte{0})
		w.must(err)
	}
}

// probe is a connection handler that answers input with the number of its event loop, after the loop's current batch.
type probe struct {
	netio.Conn
	asked bool
}

func (p *probe) OnData([]byte) { p.asked = true; p.Wake() }
func (p *probe) OnEOF(error)   { p.Close() }
func (p *probe) OnClose()      {}

func (p *probe) OnWake() {
	if p.asked {
		p.asked = false
		p.Write([][]byte{{byte(p.Loop())}})
	}
}

// placeProbes opens connections until every event loop has a probe. Surplus connections stay open, so that the test's
// own connections alternate between the loops.
func (w *world) placeProbes(d netio.Driver, dial func(net.Addr) (net.Conn, error)) {
	ln, err := d.Listen("tcp", "localhost:0", func(c netio.Conn) netio.Handler { return &probe{Conn: c} })
	w.must(err)
	for w.probes = map[byte]net.Conn{}; len(w.probes) < testLoops; {
		conn, err := dial(ln.Addr())
		w.must(err)
		loop := []byte{0}
		Wrap(w.T, conn, 0).Send(Raw{0})
		_, err = conn.Read(loop)
		w.must(errors.Join(err, conn.SetDeadline(time.Time{})))
		w.probes[loop[0]] = conn
	}
}

// open opens a connection and sends nothing. In a cluster, it connects to the next node.
func (w *world) open(v mqtt.Version) *Client {
	w.Helper()
	at := w
	if w.testCluster != nil {
		at = w.nextNode()
	}
	conn, err := at.dial()
	w.must(err)
	return Wrap(w.T, conn, v)
}

// sendConnect sends a CONNECT, and any other packets in the same write.
func (w *world) sendConnect(p *mqtt.Connect, more ...Appender) *Client {
	w.Helper()
	c := w.open(p.Version)
	c.Send(append([]Appender{Raw(p.Append(nil))}, more...)...)
	return c
}

// connect connects a client, and expects a CONNACK for a new session.
func (w *world) connect(id string, options ...Option) *Client {
	w.Helper()
	c := w.sendConnect(NewConnect(id, options...))
	c.Expect("CONNACK 0x00")
	return c
}

// resume connects a client, and expects its persistent session to be present.
func (w *world) resume(id string, options ...Option) *Client {
	w.Helper()
	p := NewConnect(id, options...)
	if p.CleanStart {
		Persistent(p)
	}
	c := w.sendConnect(p)
	if p.Version == mqtt.V31 { // MQTT 3.1 has no Session Present flag
		c.Expect("CONNACK 0x00")
	} else {
		c.Expect("CONNACK 0x00 present")
	}
	return c
}

// subscriber connects a client with a new session, and subscribes it to one filter.
func (w *world) subscriber(id, filter string, qos mqtt.QoS, options ...Option) *Client {
	w.Helper()
	c := w.connect(id, options...)
	c.Subscribe(filter, qos)
	return c
}

// cut closes a connection without a DISCONNECT, and waits until the broker has noticed.
func (w *world) cut(c *Client, id string) {
	w.Helper()
	c.Cut()
	for _, node := range w.nodes() {
		Eventually(w.T, id+" is offline", func() bool {
			sh := node.b.clients.lock(id)
			defer sh.mu.Unlock()
			return sh.clients[id] == nil || sh.clients[id].conn == nil
		})
	}
	if w.testCluster != nil {
		w.converge()
	}
}

// awaitLog waits for a log line that contains all the parts.
func (w *world) awaitLog(parts ...string) {
	w.Helper()
	Eventually(w.T, "the log has "+strings.Join(parts, " and "), func() bool {
	lines:
		for line := range strings.Lines(w.logs()) {
			for _, part := range parts {
				if !strings.Contains(line, part) {
					continue lines
				}
			}
			return true
		}
		return false
	})
}

// expectCount checks how often an incident has been counted, at all nodes together.
func (w *world) expectCount(incident string, want int64) {
	w.Helper()
	if got := w.stats().Incidents[incident]; got != want {
		w.Fatalf("%s was counted %d times, want %d", incident, got, want)
	}
}

type fakeClock struct {
	elapsed atomic.Int64
	step    atomic.Int64 // what each reading of the clock adds to elapsed
	tick    func()
}

func (c *fakeClock) Now() time.Time { return time.Unix(1_800_000_000, c.elapsed.Add(c.step.Load())) }

func (c *fakeClock) Every(_ time.Duration, f func()) func() {
	c.tick = f
	return func() { c.tick = nil }
}

func (c *fakeClock) advance(d time.Duration) {
	c.elapsed.Add(int64(d))
	if c.tick != nil {
		c.tick()
	}
}

// fakeDisk is a file system in memory that can stall, fill up and lose power.
type fakeDisk struct {
	mem          *vfs.MemFS
	gate         atomic.Pointer[chan struct{}]
	stalledSyncs atomic.Int64 // the fsyncs that wait at the gate
	syncs        atomic.Int64
	full         atomic.Bool
}

type usageFS struct {
	vfs.FS
	disk *fakeDisk
}

func (fs usageFS) GetDiskUsage(string) (vfs.DiskUsage, error) {
	if fs.disk.full.Load() {
		return vfs.DiskUsage{}, nil
	}
	return vfs.DiskUsage{AvailBytes: 1 << 40}, nil
}

func (d *fakeDisk) fs() vfs.FS {
	return usageFS{errorfs.Wrap(d.mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) && isLog(op.Path) {
			if gate := d.gate.Load(); gate != nil {
				d.stalledSyncs.Add(1)
				<-*gate
				d.stalledSyncs.Add(-1)
			}
			d.syncs.Add(1)
		}
		return nil
	})), d}
}

// isLog reports whether a file is a log that commits are synced to: a single broker's commit log, or a replica's
// write-ahead log.
func isLog(path string) bool {
	return strings.HasSuffix(path, commitlog.Suffix) || strings.HasSuffix(path, ".log")
}

// stall makes every fsync of the journal wait for resume.
func (d *fakeDisk) stall() {
	gate := make(chan struct{})
	d.gate.Store(&gate)
}

// stallCommitter stalls the disk, and returns once the committer is waiting in an fsync. Everything that is appended
// from then on stays in the open batch. After stall alone, an idle committer would still take one batch of any size,
// which would end a congestion.
func (w *world) stallCommitter() {
	w.Helper()
	w.disk.stall()
	w.b.store.Append(store.Will{ClientID: "nobody"}) // deletes a will that does not exist
	Eventually(w.T, "the committer waits for the disk", func() bool { return w.disk.stalledSyncs.Load() > 0 })
}

func (d *fakeDisk) resume() {
	if gate := d.gate.Swap(nil); gate != nil {
		close(*gate)
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// expectSilence lets the broker handle its pending input, and then checks that it has sent c nothing.
func (w *world) expectSilence(c *Client) {
	w.Helper()
	w.awaitLoops()
	w.awaitLoops() // one pass to read the input, and one to write the answer
	w.must(c.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if n, _ := c.Read(make([]byte, 1)); n > 0 {
		w.Fatal("the broker sent something too early")
	}
}

func filters(qos mqtt.QoS, names ...string) (subs []mqtt.Subscription) {
	for _, name := range names {
		subs = append(subs, mqtt.Subscription{Filter: name, QoS: qos})
	}
	return subs
}

// flood publishes n messages made by message, in batches, and waits for the acknowledgements of each batch.
func (w *world) flood(c *Client, n int, message func(i int) *mqtt.Publish) {
	w.Helper()
	for i := 0; i < n; {
		var batch []Appender
		var acks []string
		for ; i < n && len(batch) < 500; i++ {
			p := message(i)
			batch = append(batch, p)
			if p.QoS > 0 {
				acks = append(acks, "PUBACK *")
			}
		}
		c.Send(batch...)
		c.Expect(acks...)
	}
	c.ExpectNothing()
}

// groupOf returns the group of a client's shared subscription.
func (w *world) groupOf(id, filter string) *sharedsub.Group {
	sh := w.b.clients.lock(id)
	defer sh.mu.Unlock()
	cl := sh.clients[id]
	cl.mu.Lock()
	defer cl.mu.Unlock()
	return cl.subs.get(filter).member.Group()
}
