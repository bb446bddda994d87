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
	// newModuleEvery counts reloads. Most change only the Wasm plugin's settings, since compiling takes seconds.
	newModuleEvery = 20
)

// soak is a broker with every kind of listener and policy, and the clients that keep it busy.
type soak struct {
	*Server
	dir        string
	temp       string // the broker's TMPDIR
	ca         *testcert.CA
	tls        *tls.Config
	http       *http.Client
	generation int // of the files

	// traffic ends when its time is up or an actor has failed, which the next wait of each notices.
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
			s.startActor(&actors, fmt.Sprint("visitor", i), func(t *testing.T) { s.runScenarios(t, i) })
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
		if actors.Wait(); t.Failed() {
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
	s := &soak{dir: t.TempDir(), ca: testcert.NewCA(t, "soak"), http: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: mqtttest.Patience}}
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

// fillClientDiagnostics brings the broker's list of departed clients to its bound, which the visitors
// alone would reach only late, and on a slow machine not at all.
func (s *soak) fillClientDiagnostics() {
	const workers, ids = 8, 24_000
	var all sync.WaitGroup
	for worker := range workers {
		s.startActor(&all, fmt.Sprint("forerunner", worker), func(t *testing.T) {
			for n := worker; n < ids; n += workers {
				s.connectAs(t, cleanIdentity(fmt.Sprint("forerunner", n)), overTCP).Disconnect()
			}
		})
	}
	all.Wait()
}

func (s *soak) file(name string) string { return filepath.Join(s.dir, name) }

// writeFiles writes the current edition of the certificate, the ACL and the plugins.
func (s *soak) writeFiles() *testcert.Cert {
	cert := s.ca.Server()
	WriteFile(s.T, s.file("cert.pem"), string(cert.PEM())+string(cert.KeyPEM()))
	WriteFile(s.T, s.file("acl"), fmt.Sprintf("user soak\ntopic t/#\ntopic v/#\ntopic read $SYS/#\ntopic edition/%d/#\n", s.generation))
	if s.generation%newModuleEvery == 0 {
		Must(s.T, os.RemoveAll(filepath.Join(s.Data, "wasm-cache"))) // it would grow until it has 32 modules
		module, err := os.ReadFile(GoPlugin(s.T, "./testdata/busy", "busy.wasm"))
		Must(s.T, err)
		WriteFile(s.T, s.file("busy.wasm"), fmt.Sprintf("%s\x00\x09\x08%08d", module, s.generation)) // a custom section with that name
	}
	settings := fmt.Sprintf(",weir.timeout=%v,edition=%d", mqtttest.Patience, s.generation)
	WriteFile(s.T, s.file("weir.toml"), fmt.Sprintf("plugin = [%q, %q]\n", s.file("busy.wasm")+settings, GoPlugin(s.T, "./testdata/busy", "busy-process")+settings))
	return cert
}

// reloadNextGeneration reloads a new edition, and checks that it is in force and that the log has had no error.
func (s *soak) reloadNextGeneration() {
	s.generation++
	cert, before := s.writeFiles(), s.BeginReload()
	for tries := 10; !mqtttest.Within(func() bool { return s.Reloads() > before }); { // compiling may outlast one wait
		if tries--; tries == 0 {
			s.T.Fatal("the reload does not end")
		}
	}
	c := s.connectAs(s.T, cleanIdentity("inspector"), overTLS)
	defer c.Cut()
	if conn, _ := c.Conn.(*tls.Conn); !conn.ConnectionState().PeerCertificates[0].Equal(cert.Certificate) {
		s.T.Fatal("the new certificate is not in force")
	}
	c.Subscribe("edition/#", 0)
	c.Send(c.Message(fmt.Sprintf("edition/%d/stamp", s.generation-1), "old", 0), c.Message(fmt.Sprintf("edition/%d/stamp", s.generation), "new", 0))
	c.Receive(fmt.Sprintf(`edition/%[1]d/stamp "new %[1]d %[1]d"`, s.generation))
	for line := range strings.Lines(s.TakeLog()) {
		if strings.Contains(line, `"level":"ERROR"`) || !json.Valid([]byte(line)) {
			s.T.Fatalf("the broker logged: %s", line)
		}
	}
}

// startActor runs an actor beside the others, as a subtest so that it may end itself.
func (s *soak) startActor(group *sync.WaitGroup, name string, actor func(*testing.T)) {
	group.Go(func() {
		if !s.T.Run(name, actor) {
			s.halt()
		}
	})
}

// wait reports whether the traffic goes on after the next tick.
func (s *soak) wait(tick <-chan time.Time) bool {
	select {
	case <-tick:
	case <-s.traffic.Done():
	}
	return s.traffic.Err() == nil
}

// layers is a set, and as a number the index of the listener that has them.
type layers int

const (
	overTCP layers = iota
	overTLS
	overWebSocket
)

func anyListener() layers { return rand.N(overTLS | overWebSocket + 1) }

// dial opens a connection, which the caller must cut.
func (s *soak) dial(t *testing.T, v mqtt.Version, listener layers) *mqtttest.Client {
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

func (s *soak) connectAs(t *testing.T, p *identity, listener layers) *mqtttest.Client {
	t.Helper()
	c := s.dial(t, p.version, listener)
	Must(t, p.connect(c, mqtttest.User("soak", "secret")))
	return c
}

// pollAdminAPI does what a dashboard and a scraper do.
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

// checkEmpty waits until all that the clients left has been deleted or has expired.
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
