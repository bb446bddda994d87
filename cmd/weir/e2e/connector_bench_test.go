//go:build mosquitto && peers

package e2e

import (
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/pgtest"
)

// Each benchmark compares a connector with a peer in the same run, and reports the ratio. Run them with -benchtime 1x.

// hubWindow is the Receive Maximum of the hubs.
const hubWindow = 1024

// Mosquitto gets Weir's window, and queues that drop nothing.
var generousMosquitto = []string{fmt.Sprint("max_inflight_messages ", hubWindow), "max_queued_messages 0", "connection_messages false"}

var benchmarkHubs = map[string]func(testing.TB) endpoint{
	"weir":      func(b testing.TB) endpoint { return startWeir(b, "").endpoint },
	"mosquitto": func(b testing.TB) endpoint { return startMosquitto(b, generousMosquitto...).endpoint },
}

// startEdge starts a broker of either kind whose bridge sends t/# to an address at QoS 1. stop ends its process.
func startEdge(b *testing.B, kind, hub string) (_ endpoint, stop func()) {
	if kind == "weir" {
		edge := startWeir(b, bridgeSection("tcp://"+hub, routeSection("out", "t/#", 1)))
		return edge.endpoint, edge.Stop
	}
	bridge := []string{"connection hub", "address " + hub, "topic t/# out 1", "restart_timeout 1"}
	edge := startMosquitto(b, append(generousMosquitto, bridge...)...)
	return edge.endpoint, edge.kill
}

// publishReadings publishes n messages of 64 bytes at QoS 1, on 50 topics, and waits for their acknowledgements.
func publishReadings(to endpoint, n int) {
	const batch = 250
	c := to.connect("")
	defer c.Cut()
	for sent := 0; sent < n+2*batch; sent += batch {
		var messages []Appender
		for i := sent; i < min(sent+batch, n); i++ {
			messages = append(messages, c.Message("t/"+strconv.Itoa(i%50)+"/temp", fmt.Sprintf("%064d", i), 1))
		}
		c.Send(messages...)
		for i := sent - 2*batch; i >= 0 && i < min(sent-batch, n); i++ {
			if p := c.Next(); p.Type != mqtt.PUBACK {
				to.t.Fatalf("got %s", p.Text)
			}
		}
	}
}

// arrivalRate reads n messages from a subscriber, and returns how many have come a second, from the first to the last.
func arrivalRate(b *testing.B, subscriber *Client, n int) float64 {
	reader := mqtt.NewReader(subscriber.Conn, 64<<10)
	var first time.Time
	for i := range n {
		if !reader.Ready() {
			Must(b, subscriber.SetReadDeadline(time.Now().Add(Patience)))
		}
		var p mqtt.Publish
		h, packet, err := reader.Next()
		if err == nil {
			err = p.Decode(mqtt.V5, h, packet)
		}
		if got, _ := strconv.Atoi(string(p.Payload)); err != nil || got != i {
			b.Errorf("message %d is %q: %v", i, p.Payload, err)
			return 0
		}
		if i == 0 {
			first = time.Now()
		}
	}
	return float64(n-1) / time.Since(first).Seconds()
}

// bridgeRate returns the messages a second that cross from a new edge to a hub. With backlog, they are all published before the
// bridge can connect. Otherwise they are published as fast as the edge takes them.
func bridgeRate(b *testing.B, edgeKind string, hub endpoint, n int, backlog bool, oneWay time.Duration) (rate float64) {
	subscriber := hub.connect("")
	defer subscriber.Cut()
	subscriber.Subscribe("t/#", 0)
	address := FreeAddress(b)
	if !backlog && oneWay == 0 {
		address = hub.address
	}
	edge, stop := startEdge(b, edgeKind, address)
	defer stop()
	var reading sync.WaitGroup
	defer reading.Wait()
	reading.Go(func() { rate = arrivalRate(b, subscriber, n) })
	publishReadings(edge, n)
	if address != hub.address {
		startDelayingProxy(b, address, hub.address, oneWay)
	}
	return rate
}

func BenchmarkBridge(b *testing.B) {
	for _, hubKind := range []string{"weir", "mosquitto"} {
		for _, load := range []string{"live", "backlog"} {
			b.Run(load+"/to-"+hubKind, func(b *testing.B) {
				const n = 500_000
				hub := benchmarkHubs[hubKind](b)
				weir, mosquitto := bridgeRate(b, "weir", hub, n, load == "backlog", 0), bridgeRate(b, "mosquitto", hub, n, load == "backlog", 0)
				b.ReportMetric(weir, "weir-msgs/s")
				b.ReportMetric(mosquitto, "mosquitto-msgs/s")
				b.ReportMetric(weir/mosquitto, "ratio")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// A full window gives hubWindow messages for each round trip. The bridge of Mosquitto 2.0 keeps to no window at all.
func BenchmarkBridgeOverASlowLink(b *testing.B) {
	const roundTrip, n = 50 * time.Millisecond, 100_000
	hub := benchmarkHubs["weir"](b)
	weir, mosquitto := bridgeRate(b, "weir", hub, n, true, roundTrip/2), bridgeRate(b, "mosquitto", hub, n, true, roundTrip/2)
	b.ReportMetric(weir, "weir-msgs/s")
	b.ReportMetric(mosquitto, "mosquitto-msgs/s")
	b.ReportMetric(100*weir*roundTrip.Seconds()/hubWindow, "%-of-window")
	b.ReportMetric(0, "ns/op")
}

// startDelayingProxy forwards the first connection to an address, and delays its bytes in each direction.
func startDelayingProxy(b *testing.B, address, target string, delay time.Duration) {
	ln, err := net.Listen("tcp", address)
	Must(b, err)
	defer ln.Close()
	defer time.AfterFunc(Patience, func() { _ = ln.Close() }).Stop()
	caller, err := ln.Accept()
	Must(b, err)
	callee, err := net.Dial("tcp", target)
	Must(b, err)
	go copyDelayed(callee, caller, delay)
	go copyDelayed(caller, callee, delay)
}

// copyDelayed copies until from ends, and then closes to.
func copyDelayed(to io.WriteCloser, from io.Reader, delay time.Duration) {
	defer to.Close()
	if delay == 0 {
		_, _ = io.Copy(to, from)
		return
	}
	type piece struct {
		bytes []byte
		due   time.Time
	}
	pieces := make(chan piece, 1<<16)
	go func() {
		defer close(pieces)
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			pieces <- piece{append([]byte(nil), buffer[:n]...), time.Now().Add(delay)}
		}
	}()
	for p := range pieces {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.bytes) // if the connection has ended, so does the reading
	}
}

func BenchmarkPostgresSink(b *testing.B) {
	const n = 2_000_000
	db := pgtest.New(b, "fsync=on")
	w := startWeir(b, sinkSection("db", "postgres://weir@"+FreeAddress(b)+"/absent"))
	publishReadings(w.endpoint, n)
	w.Stop() // so that the backlog has to be read from disk
	WriteFile(b, w.configFile, sinkSection("db", db.URL()))
	w.Start()
	began := time.Now()
	for backlogOf(w.Server, "db") != 0 {
		time.Sleep(20 * time.Millisecond)
	}
	sink := n / time.Since(began).Seconds()
	w.Stop()

	psql := func(command string) {
		if output, err := exec.Command("psql", db.URL(), "-v", "ON_ERROR_STOP=1", "-c", command).CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, output)
		}
	}
	file := filepath.Join(b.TempDir(), "rows")
	psql(`\copy weir_messages TO '` + file + `'`)
	psql("TRUNCATE weir_messages; CHECKPOINT")
	began = time.Now()
	psql(`\copy weir_messages FROM '` + file + `'`)
	copied := n / time.Since(began).Seconds()
	if rows := db.Query("SELECT count(*) FROM weir_messages"); rows != strconv.Itoa(n) {
		b.Fatalf("there are %s rows", rows)
	}
	b.ReportMetric(sink, "sink-rows/s")
	b.ReportMetric(copied, "copy-rows/s")
	b.ReportMetric(sink/copied, "ratio")
	b.ReportMetric(0, "ns/op")
}
