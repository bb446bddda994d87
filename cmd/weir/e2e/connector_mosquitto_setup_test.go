//go:build mosquitto

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// mosquittoBroker is a process of Debian's Mosquitto, which keeps its state in memory.
type mosquittoBroker struct {
	endpoint
	cmd *exec.Cmd
}

// mosquittoListener returns the line of mosquitto.conf that listens on an address.
func mosquittoListener(address string) string {
	host, port, _ := net.SplitHostPort(address)
	return fmt.Sprintf("listener %s %s", port, host)
}

// startMosquitto starts a broker that admits anyone. The lines are added to its mosquitto.conf.
func startMosquitto(t testing.TB, lines ...string) *mosquittoBroker {
	t.Helper()
	program, err := exec.LookPath("mosquitto")
	if err != nil {
		program = "/usr/sbin/mosquitto" // only root has that folder in its PATH
	}
	m := &mosquittoBroker{endpoint: endpoint{t, FreeAddress(t)}}
	// Without "user root", a Mosquitto that root has started becomes a user who cannot read the test's files.
	common := []string{"user root", "allow_anonymous true", "set_tcp_nodelay true", mosquittoListener(m.address)}
	m.cmd = exec.Command(program, "-c", tempFile(t, "mosquitto.conf", strings.Join(append(common, lines...), "\n")+"\n"))
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	Must(t, err)
	defer log.Close()
	readLog := func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	m.cmd.Stderr = log
	if err := m.cmd.Start(); err != nil {
		t.Fatalf("this test needs Mosquitto: apt-get install mosquitto: %v", err)
	}
	t.Cleanup(func() {
		m.kill()
		if t.Failed() {
			t.Log(readLog())
		}
	})
	Eventually(t, "Mosquitto runs", func() bool { return strings.Contains(readLog(), " running\n") })
	return m
}

// kill does nothing if the broker has been killed before.
func (m *mosquittoBroker) kill() {
	_ = m.cmd.Process.Kill()
	_ = m.cmd.Wait()
}
