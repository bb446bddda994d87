package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// 1,500 clients log in at once with the default hash of weir passwd. Each hangs up after 5 s, and tries again.
func BenchmarkBystanderOfImpatientLogins(b *testing.B) { benchmarkPasswordStorm(b, 5*time.Second) }

// As above, but the clients wait.
func BenchmarkBystanderOfPatientLogins(b *testing.B) { benchmarkPasswordStorm(b, time.Hour) }

// benchmarkPasswordStorm ends after 20 s if the clients are not all in by then. It reports how many have got in.
func benchmarkPasswordStorm(b *testing.B, patience time.Duration) {
	benchmarkBystander(b, func(r *bystanderRun) {
		file := filepath.Join(r.b.TempDir(), "passwd")
		Run(r.b, Command(r.b, "passwd", "-b", file, "device", "secret")).Expect(0)
		r.Args, r.login = append(r.Args, "--password-file", file), []Option{User("device", "secret")}
		r.Start()
		var admitted atomic.Int64
		r.measureWithLogins(20*time.Second, 1500*r.times, func(ctx context.Context, i int) {
			for ctx.Err() == nil {
				attempt, cancel := context.WithTimeout(ctx, patience)
				conn, err := r.logIn(attempt, nil, NewConnect(fmt.Sprint("device", i), r.login...))
				cancel()
				if err == nil {
					admitted.Add(1)
					_ = conn.Close()
					return
				}
			}
		})
		r.b.ReportMetric(float64(admitted.Load()), "admitted")
	})
}

// 150 clients of one user make slow calls to a Wasm plugin, each of which computes for 100 ms.
func BenchmarkBystanderOfSlowWasmHooks(b *testing.B) {
	benchmarkSlowHooks(b, "slow.wasm", ",delay=100ms,weir.fuel=100000000000")
}

// As above, but the plugin is a process, in which each call sleeps for a second.
func BenchmarkBystanderOfSlowProcessHooks(b *testing.B) { benchmarkSlowHooks(b, "slow", ",delay=1s") }

// In benchmarkSlowHooks each client logs in with a will, subscribes, and publishes to itself. The load ends after 8 s.
func benchmarkSlowHooks(b *testing.B, plugin, settings string) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Args = append(r.Args, "--plugin", GoPlugin(r.b, "./testdata/slow", plugin)+settings)
		r.login = []Option{User("bystander", "")}
		r.Start()
		r.measureWithLogins(8*time.Second, 150*r.times, func(ctx context.Context, i int) {
			id := fmt.Sprint("slow", i)
			conn, err := r.logIn(ctx, nil, NewConnect(id, User("slow", ""), Will(id, "gone", 0, nil)))
			if err != nil {
				return
			}
			packets := (&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: id + "/#"}}}).Append(nil, mqtt.V5)
			for n := range 100 {
				packets = (&mqtt.Publish{Topic: fmt.Append(nil, id, "/", n)}).Append(packets, mqtt.V5)
			}
			_, _ = conn.Write(packets)
			<-ctx.Done()
			_ = conn.Close()
		})
	})
}

// measureWithLogins is like measure, for a load that runs client n times in parallel, with a context that ends after limit.
// It also reports the longest time that a login from another address took.
func (r *bystanderRun) measureWithLogins(limit time.Duration, n int, client func(ctx context.Context, i int)) {
	r.measure(func() {
		// With a deadline, a dial could fail just before the context ends.
		ctx, cancel := context.WithCancel(r.b.Context())
		defer time.AfterFunc(limit, cancel).Stop()
		var load, others sync.WaitGroup
		for i := range n {
			load.Go(func() { client(ctx, i) })
		}
		others.Go(func() { r.b.ReportMetric(float64(r.slowestLogin(ctx).Microseconds())/1000, "login-ms") })
		load.Wait()
		cancel()
		others.Wait()
	})
}

// slowestLogin logs in from another address until ctx ends. The pace is low, since these logins take turns with the load's.
func (r *bystanderRun) slowestLogin(ctx context.Context) (slowest time.Duration) {
	from := &net.TCPAddr{IP: net.ParseIP(UnusedHost())}
	for pace := time.Tick(250 * time.Millisecond); ctx.Err() == nil; <-pace {
		conn, err := r.logIn(r.b.Context(), from, NewConnect("", r.login...))
		if err == nil {
			var took time.Duration
			took, err = lastRoundTrip(conn)
			slowest = max(slowest, took)
			_ = conn.Close()
		}
		if err != nil {
			r.b.Errorf("the bystander's login: %v", err)
		}
	}
	return slowest
}

// logIn connects from the address from, which may be nil, and waits for a CONNACK of success. It hangs up if ctx ends first.
// Unlike a Client, the connection has no buffers and no time limit, which suits thousands of connections that wait.
func (r *bystanderRun) logIn(ctx context.Context, from net.Addr, connect *mqtt.Connect) (net.Conn, error) {
	conn, err := (&net.Dialer{LocalAddr: from}).DialContext(ctx, "tcp", r.Addr)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var connack [4]byte // the fixed header, the flags and the reason code
	if _, err = conn.Write(connect.Append(nil)); err == nil {
		_, err = io.ReadFull(conn, connack[:])
	}
	if err == nil && connack[3] != 0 {
		err = fmt.Errorf("the CONNECT was refused with %#x", connack[3])
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}
