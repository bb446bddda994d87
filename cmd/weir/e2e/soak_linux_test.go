package e2e

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

var soakTime = flag.Duration("soak", 6*time.Second, "how long TestSoak runs on each driver")

const (
	reloadEvery = 3 * time.Second
	// newModuleEvery is the number of reloads between two changes of the Wasm module. The other reloads change only its
	// settings, because compiling takes seconds.
	newModuleEvery = 20
)

// soak is a broker with every kind of listener, a password file, an ACL and plugins, and the clients that keep it busy.
type soak struct {
	*Server
	test       *testing.T
	dir        string
	temp       string // the broker's TMPDIR
	ca         *testcert.CA
	tls        *tls.Config
	http       *http.Client
	generation int // counts the versions of the files that are reloaded

	// traffic ends when the soak's time is up or an actor has failed. Each actor notices that in its next call of wait.
	traffic context.Context
	halt    context.CancelFunc
}

func TestSoak(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := startSoak(t)
		if *soakTime >= minSoakForGrowth {
			s.fillClientDiagnostics()
		}
		before, temporary := measureUsage(s.Server), entriesOf(t, s.temp)
		var actors sync.WaitGroup
		defer actors.Wait()
		defer s.halt()
		s.startFeeds(&actors)
		for i := range scenarioRunners {
			s.startActor(&actors, fmt.Sprint("scenarios", i), func(t *testing.T) { s.runScenarios(t, i) })
		}
		s.startActor(&actors, "operator", s.pollAdminAPI)

		var samples []resourceUsage
		pace := time.NewTicker(reloadEvery)
		defer pace.Stop()
		for end := time.Now().Add(*soakTime); time.Now().Before(end) && s.wait(pace.C); {
			samples = append(samples, measureUsage(s.Server))
			s.reloadNextGeneration()
		}
		s.halt()
		actors.Wait()
		if t.Failed() {
			return
		}
		checkGrowth(t, samples)
		s.checkEmpty()
		s.reloadNextGeneration()
		awaitUsage(s.Server, before)
		mqtttest.Eventually(t, "the old plugins' files have gone", func() bool {
			return len(strings.Fields(entriesOf(t, s.temp))) <= len(strings.Fields(temporary))
		})
		t.Logf("\nbefore: %v\n after: %v", before, measureUsage(s.Server))
	})
}

func startSoak(t *testing.T) *soak {
	s := &soak{test: t, dir: t.TempDir(), ca: testcert.NewCA(t, "soak"), http: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: mqtttest.Patience}}
	s.tls = s.ca.ClientConfig(nil)
	s.traffic, s.halt = context.WithCancel(t.Context())
	s.temp = mqtttest.SocketDir(t)
	s.Server = NewServer(t, "--config", s.file("weir.toml"), "--password-file", s.file("passwd"), "--acl-file", s.file("acl"),
		"--tls-cert", s.file("cert.pem"), "--listen", "tls://127.0.0.1:0", "--listen", "ws://127.0.0.1:0", "--listen", "wss://127.0.0.1:0", "--sys-interval", "1s")
	s.Env = []string{fineHeapProfile, "TMPDIR=" + s.temp}
	if output, status := Execute(t, Binary(), "passwd", "-b", "--iterations", "101", s.file("passwd"), "soak", "secret"); status != 0 {
		t.Fatal(output)
	}
	s.writeFiles()
	s.Start()
	return s
}

// fillClientDiagnostics fills the broker's bounded list of disconnected clients. The scenarios alone would fill it only
// late, and on a slow machine not at all.
func (s *soak) fillClientDiagnostics() {
	const workers, ids = 8, 24_000
	var all sync.WaitGroup
	for worker := range workers {
		s.startActor(&all, fmt.Sprint("filler", worker), func(t *testing.T) {
			for n := worker; n < ids; n += workers {
				s.connectAs(t, cleanIdentity(fmt.Sprint("filler", n)), overTCP).Disconnect()
			}
		})
	}
	all.Wait()
}

func (s *soak) file(name string) string { return filepath.Join(s.dir, name) }

// writeFiles writes the current generation of the certificate, the ACL and the plugins.
func (s *soak) writeFiles() *testcert.Cert {
	cert := s.ca.Server()
	WriteFile(s.T, s.file("cert.pem"), string(cert.PEM())+string(cert.KeyPEM()))
	WriteFile(s.T, s.file("acl"), fmt.Sprintf("user soak\ntopic t/#\ntopic v/#\ntopic read $SYS/#\ntopic generation/%d/#\n", s.generation))
	if s.generation%newModuleEvery == 0 {
		Must(s.T, os.RemoveAll(filepath.Join(s.Data, "wasm-cache"))) // the cache would grow to 32 modules
		module, err := os.ReadFile(GoPlugin(s.T, "./testdata/busy", "busy.wasm"))
		Must(s.T, err)
		// Append a custom section that is named after the generation, so that the module differs from the last.
		WriteFile(s.T, s.file("busy.wasm"), fmt.Sprintf("%s\x00\x09\x08%08d", module, s.generation))
	}
	settings := fmt.Sprintf(",weir.timeout=%v,generation=%d", mqtttest.Patience, s.generation)
	WriteFile(s.T, s.file("weir.toml"), fmt.Sprintf("plugin = [%q, %q]\n", s.file("busy.wasm")+settings, GoPlugin(s.T, "./testdata/busy", "busy-process")+settings))
	return cert
}

// reloadNextGeneration writes new files and reloads them. It checks that they are in force, and that the log has no
// error.
func (s *soak) reloadNextGeneration() {
	s.generation++
	cert, before := s.writeFiles(), s.BeginReload()
	for tries := 10; !mqtttest.Within(func() bool { return s.Reloads() > before }); { // compiling may outlast one wait
		tries--
		if tries == 0 {
			s.T.Fatal("the reload does not end")
		}
	}
	c := s.connectAs(s.T, cleanIdentity("inspector"), overTLS)
	defer c.Cut()
	if conn, _ := c.Conn.(*tls.Conn); !conn.ConnectionState().PeerCertificates[0].Equal(cert.Certificate) {
		s.T.Fatal("the new certificate is not in force")
	}
	c.Subscribe("generation/#", 0)
	c.Send(c.Message(fmt.Sprintf("generation/%d/stamp", s.generation-1), "old", 0), c.Message(fmt.Sprintf("generation/%d/stamp", s.generation), "new", 0))
	c.Receive(fmt.Sprintf(`generation/%[1]d/stamp "new %[1]d %[1]d"`, s.generation))
	for line := range strings.Lines(s.TakeLog()) {
		if strings.Contains(line, `"level":"ERROR"`) || !json.Valid([]byte(line)) {
			s.T.Fatalf("the broker logged: %s", line)
		}
	}
}

// startActor runs a client concurrently with the others. It runs as a subtest, so that it may call t.Fatal.
func (s *soak) startActor(group *sync.WaitGroup, name string, actor func(*testing.T)) {
	group.Go(func() {
		if !s.test.Run(name, actor) {
			s.halt()
		}
	})
}

// wait waits for the next tick, and reports whether the traffic goes on.
func (s *soak) wait(tick <-chan time.Time) bool {
	select {
	case <-tick:
	case <-s.traffic.Done():
	}
	return s.traffic.Err() == nil
}

// layers is a bit set of TLS and WebSocket. Its value is also the index of the listener that has those layers.
type layers int

const (
	overTCP layers = iota
	overTLS
	overWebSocket
)

func anyListener() layers { return rand.N(overTLS | overWebSocket + 1) }

// dial opens a connection, which the caller must close with Cut.
func (s *soak) dial(t testing.TB, v mqtt.Version, listener layers) *mqtttest.Client {
	address, _, _ := strings.Cut(s.Addrs[listener], "/")
	conn, err := net.Dial("tcp", address)
	Must(t, err)
	Must(t, conn.SetDeadline(time.Now().Add(mqtttest.Patience)))
	if listener&overTLS != 0 {
		conn = tls.Client(conn, s.tls)
	}
	if listener&overWebSocket != 0 {
		conn, err = mqtttest.Upgrade(conn, "mqtt")
		Must(t, err)
	}
	return mqtttest.Borrow(t, conn, v)
}

func (s *soak) connectAs(t testing.TB, p *identity, listener layers) *mqtttest.Client {
	t.Helper()
	c := s.dial(t, p.version, listener)
	Must(t, p.connect(c, mqtttest.User("soak", "secret")))
	return c
}

// pollAdminAPI makes the requests that a dashboard and a metrics scraper make.
func (s *soak) pollAdminAPI(t *testing.T) {
	paths := []string{"/metrics", "/readyz", "/api/v1/status", "/api/v1/history", "/api/v1/clients", "/api/v1/client?id=away", "/api/v1/retained", "/api/v1/retained/tree", "/api/v1/plugins"}
	pace := time.NewTicker(250 * time.Millisecond)
	defer pace.Stop()
	for n := 0; s.wait(pace.C); n++ {
		_, err := s.Request(s.http, "GET", paths[n%len(paths)], "")
		Must(t, err)
		_, err = s.Request(s.http, "POST", "/api/v1/publish", fmt.Sprintf(`{"topic": "v/operator/%d", "qos": 1}`, n))
		Must(t, err)
	}
}

// checkEmpty waits until all state of the clients has been deleted or has expired.
func (s *soak) checkEmpty() {
	var status adminapi.Status
	n := &status.Counts
	empty := mqtttest.Within(func() bool {
		text, err := s.Request(s.http, "GET", "/api/v1/status", "")
		Must(s.T, err)
		Must(s.T, json.Unmarshal([]byte(text), &status))
		return n.Connections|n.Sessions|n.Subscriptions|n.Retained|n.Queued|n.BufferedBytes == 0
	})
	if !empty {
		s.T.Errorf("with all clients gone, the broker has %+v", *n)
	}
	maps.DeleteFunc(n.Incidents, func(_ string, count int64) bool { return count == 0 })
	s.T.Logf("%d reloads, %d connections, %d messages in (%.0f MiB) and %d out (%.0f MiB), %d sessions expired, incidents %v",
		s.generation, n.Connects, n.MessagesReceived, mebibytes(n.BytesReceived), n.MessagesSent, mebibytes(n.BytesSent), n.SessionsExpired, n.Incidents)
}
