package e2e

import (
	"errors"
	"flag"
	"fmt"
	"net"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// The bystander benchmarks put a broker under a load that stays within the default limits, and report the longest time that
// each request of a well-behaved client took meanwhile. docs/reliability.md has the results.

var bystanderProgram = flag.String("bystander.weir", "", "the weir that the bystander benchmarks run, such as an earlier release")

// bystanderRun is one run of a load. Its broker has one event loop, so the bystander shares a loop with every other client.
type bystanderRun struct {
	*Server
	b *testing.B
	// times is the factor by which the load multiplies its size: 1 or 10.
	times int
	// login has the options of the bystander's CONNECTs. The bystander needs the right to all topics under "bystander/".
	login []Option
}

// benchmarkBystander calls load at each size on each driver. load must start the broker, and call measure once.
func benchmarkBystander(b *testing.B, load func(*bystanderRun)) {
	for _, times := range []int{1, 10} {
		for _, driver := range Drivers {
			b.Run(fmt.Sprintf("%dx/%s", times, driver), func(b *testing.B) {
				NeedDriver(b, driver)
				if b.N != 1 {
					b.Fatal("run the bystander benchmarks with -benchtime 1x")
				}
				defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(max(runtime.NumCPU()/2, 1))) // the other cores are the broker's
				r := &bystanderRun{Server: NewServer(b, "--event-loops", "1"), b: b, times: times}
				r.Program = *bystanderProgram
				load(r)
			})
		}
	}
}

// bystanderRequest is one kind of request, which is repeated on a connection of its own.
type bystanderRequest struct {
	name string
	// client makes the requests, if they are single MQTT packets. The kernel then measures their time.
	client *Client
	round  func() error
}

// measure runs load while the bystander makes its requests. It reports the longest time of each kind of request in
// milliseconds, and the time of the load in seconds.
func (r *bystanderRun) measure(load func()) {
	requests, quit := r.connectBystander(), make(chan struct{})
	slowest := make([]time.Duration, len(requests))
	var running sync.WaitGroup
	stop := sync.OnceFunc(func() {
		close(quit)
		running.Wait()
	})
	defer stop()
	for i, each := range requests {
		running.Go(func() {
			var err error
			if slowest[i], err = each.repeatUntil(quit); err != nil {
				r.b.Errorf("the bystander's %s: %v", each.name, err)
			}
		})
	}
	began := time.Now()
	load()
	r.b.ReportMetric(time.Since(began).Seconds(), "load-s")
	stop()
	r.b.ReportMetric(0, "ns/op")
	for i, each := range requests {
		r.b.ReportMetric(float64(slowest[i].Microseconds())/1000, each.name+"-ms")
	}
}

// repeatUntil makes the request every 5 ms, and once more after quit is closed. It returns the longest time that one took.
func (r bystanderRequest) repeatUntil(quit <-chan struct{}) (slowest time.Duration, err error) {
	for pace, last := time.Tick(5*time.Millisecond), false; !last && err == nil; {
		select {
		case <-quit:
			last = true
		case <-pace:
		}
		began := time.Now()
		err = r.round()
		took := time.Since(began)
		if err == nil && r.client != nil {
			took, err = lastRoundTrip(r.client.Conn)
		}
		slowest = max(slowest, took)
	}
	return slowest, err
}

// lastRoundTrip returns the time from the last data that a TCP connection has sent to the last data that it has received. The
// kernel measures it, to a few milliseconds. A goroutine's own clock would add its wait behind the goroutines of the load.
func lastRoundTrip(conn net.Conn) (time.Duration, error) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0, fmt.Errorf("a %T is no socket", conn)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var info *unix.TCPInfo
	closed := raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	if err := errors.Join(closed, err); err != nil {
		return 0, err
	}
	return time.Duration(int64(info.Last_data_sent)-int64(info.Last_data_recv)) * time.Millisecond, nil
}

func (r *bystanderRun) connectBystander() []bystanderRequest {
	connect := func(name string, options ...Option) *Client {
		return r.Connect("bystander-"+name, append(options, r.login...)...)
	}
	// Each message for this offline session has to be stored.
	offline := connect("offline", Persistent)
	offline.Subscribe("bystander/stored", 1)
	offline.Retain("bystander/retained", "value", 1)
	offline.Disconnect()

	pinger, publisher, subscriber, fetcher := connect("ping"), connect("publish"), connect("subscribe", Persistent), connect("retained")
	subscribe := func(filter string, retained mqtt.RetainHandling) *mqtt.Subscribe {
		return &mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter, RetainHandling: retained}}}
	}
	subscribed := false
	return []bystanderRequest{
		{"ping", pinger, func() error { return request(pinger, Ping, "PINGRESP") }},
		{"publish", publisher, func() error { return request(publisher, publisher.Message("bystander/stored", "value", 1), "PUBACK *") }},
		{"subscribe", subscriber, func() error {
			subscribed = !subscribed
			if subscribed {
				return request(subscriber, subscribe("bystander/+/news", mqtt.SendNoRetained), "SUBACK 0x00")
			}
			return request(subscriber, &mqtt.Unsubscribe{ID: 1, Filters: []string{"bystander/+/news"}}, "UNSUBACK 0x00")
		}},
		{"retained", fetcher, func() error {
			return request(fetcher, subscribe("bystander/retained", mqtt.SendRetained), "SUBACK 0x00", `PUBLISH bystander/retained "value" retain`)
		}},
	}
}

// request sends a packet, and reads an answer for each pattern. Unlike Expect, it may be called on any goroutine.
func request(c *Client, packet Appender, patterns ...string) error {
	if err := c.TrySend(packet); err != nil {
		return err
	}
	for _, pattern := range patterns {
		if p, err := c.TryNext(); err != nil {
			return fmt.Errorf("want %s, got: %w", pattern, err)
		} else if !Matches(pattern, p.Text) {
			return fmt.Errorf("want %s, got %s", pattern, p.Text)
		}
	}
	return nil
}

// connectMany connects n clients, whose ids begin with prefix.
func (r *bystanderRun) connectMany(prefix string, n int, options ...Option) (clients []*Client) {
	for i := range n {
		clients = append(clients, r.Connect(fmt.Sprint(prefix, i), options...))
	}
	return clients
}

// inParallel calls f for each client on a goroutine of its own, and waits for all calls.
func (r *bystanderRun) inParallel(clients []*Client, f func(i int, c *Client) error) {
	var running sync.WaitGroup
	for i, c := range clients {
		running.Go(func() {
			if err := f(i, c); err != nil {
				r.b.Errorf("client %d of the load: %v", i, err)
			}
		})
	}
	running.Wait()
}

// reset closes a connection with a TCP reset, which does not wait behind the data that the client has queued.
func reset(c *Client) {
	if conn, ok := c.Conn.(*net.TCPConn); ok {
		_ = conn.SetLinger(0) // it may be closed already
	}
	c.Cut()
}
