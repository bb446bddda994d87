package e2e

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// 1,500 clients at one address begin a TLS handshake at once. Each hangs up when the broker has answered.
func BenchmarkBystanderOfHandshakes(b *testing.B) {
	benchmarkHandshakes(b, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 1)) // fails if the broker has given the handshake up
	})
}

// As above, but each client stays for 3 s, and sends nothing more.
func BenchmarkBystanderOfStalledHandshakes(b *testing.B) {
	benchmarkHandshakes(b, func(net.Conn) { time.Sleep(3 * time.Second) })
}

// As above, but each client hangs up at once. answered is the number of handshakes that the broker has worked on.
func BenchmarkBystanderOfAbandonedHandshakes(b *testing.B) {
	benchmarkHandshakes(b, nil)
}

// benchmarkHandshakes has each client of the load send a ClientHello, call stay, and hang up. If stay is nil, the client
// ends its output at once. Besides its usual requests, the bystander makes TLS connections from another address.
func benchmarkHandshakes(b *testing.B, stay func(net.Conn)) {
	benchmarkBystander(b, func(r *bystanderRun) {
		ca := testcert.NewCA(r.b, "root")
		// With the default timeout, a slow machine would close the first connections of the load before it has made the last.
		r.Args = append(r.Args, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--connect-timeout", "1m")...)
		r.Start()
		config := ca.ClientConfig(nil)
		hello := clientHello(config)
		var clients []*Client
		for range 1500 * r.times {
			conn, err := net.Dial("tcp", r.Addrs[1])
			Must(r.b, err)
			clients = append(clients, Wrap(r.b, conn, mqtt.V5))
		}
		answered := 0
		r.measure(func() {
			defer r.measureHandshakes(config)()
			var staying sync.WaitGroup
			for _, c := range clients {
				_, err := c.Write(hello)
				Must(r.b, err)
				if tcp, ok := c.Conn.(*net.TCPConn); ok && stay == nil {
					Must(r.b, tcp.CloseWrite())
				} else {
					staying.Go(func() {
						stay(c.Conn)
						c.Cut()
					})
				}
			}
			staying.Wait()
			for i := 0; stay == nil && i < len(clients); i++ {
				if n, _ := io.Copy(io.Discard, clients[i].Conn); n > 0 {
					answered++
				}
			}
		})
		if stay == nil {
			r.b.ReportMetric(float64(answered), "answered")
		}
	})
}

// measureHandshakes connects over TLS again and again until stop is called, and then reports the longest time to a CONNACK.
func (r *bystanderRun) measureHandshakes(config *tls.Config) (stop func()) {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(UnusedHost())}}
	connect := bystanderRequest{"handshake", nil, func() error {
		conn, err := tls.DialWithDialer(dialer, "tcp", r.Addrs[1], config)
		if err != nil {
			return err
		}
		defer conn.Close()
		return request(Borrow(r.b, conn, mqtt.V5), Raw(NewConnect("bystander-tls").Append(nil)), "CONNACK 0x00")
	}}
	quit := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		slowest, err := connect.repeatUntil(quit)
		if err != nil {
			r.b.Errorf("the bystander's handshake: %v", err)
		}
		r.b.ReportMetric(float64(slowest.Microseconds())/1000, "handshake-ms")
	})
	return func() {
		close(quit)
		running.Wait()
	}
}

// clientHello returns a client's first flight. The load sends copies of it, and so needs no CPU time for cryptography.
func clientHello(config *tls.Config) []byte {
	var recorder helloRecorder
	_ = tls.Client(&recorder, config).Handshake() // fails at the first read
	return recorder.written.Bytes()
}

type helloRecorder struct {
	net.Conn
	written bytes.Buffer
}

func (h *helloRecorder) Write(p []byte) (int, error) { return h.written.Write(p) }
func (*helloRecorder) Read([]byte) (int, error)      { return 0, io.EOF }
