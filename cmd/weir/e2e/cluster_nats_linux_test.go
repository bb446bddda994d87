package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	nats "github.com/nats-io/nats-server/v2/server"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// natsConfig gives Weir's NATS user only the permissions that the manual lists.
const natsConfig = `
server_name: nats%d
listen: %q
jetstream { store_dir: %q, sync_interval: always, max_file_store: 4G }
cluster { name: theirs, listen: %q, routes: [%s] }
accounts { weir { jetstream: enabled, users: [{ user: weir, password: secret, permissions: {
	publish: ["weir.weir.>", "_INBOX.>", "$JS.API.STREAM.*.WEIR_weir", "$JS.API.DIRECT.GET.WEIR_weir"]
	subscribe: ["weir.weir.>", "_INBOX.>"]
}}]}}
`

// startNATS runs a server in this process.
func startNATS(t *testing.T, config string) *nats.Server {
	t.Helper()
	options, err := nats.ProcessConfigFile(config)
	Must(t, err)
	options.NoSigs = true
	s, err := nats.NewServer(options)
	Must(t, err)
	s.Start()
	t.Cleanup(func() { stopNATS(s) })
	if !s.ReadyForConnections(Patience) {
		t.Fatal("NATS has not started")
	}
	return s
}

func stopNATS(s *nats.Server) {
	s.Shutdown()
	s.WaitForShutdown()
}

func TestAClusterOnExistingServers(t *testing.T) {
	t.Parallel()
	var listen, routes, configs, urls [3]string
	for i := range routes {
		listen[i], routes[i] = FreeAddress(t), FreeAddress(t)
		urls[i] = "nats://weir:secret@" + listen[i]
	}
	var servers [3]*nats.Server
	for i := range servers {
		text := fmt.Sprintf(natsConfig, i, listen[i], t.TempDir(), routes[i], `"nats://`+strings.Join(routes[:], `", "nats://`)+`"`)
		configs[i] = WriteFile(t, filepath.Join(t.TempDir(), "nats.conf"), text)
		servers[i] = startNATS(t, configs[i])
	}
	c, all := &cluster{t: t}, strings.Join(urls[:], ",")
	for i := range c.nodes {
		c.nodes[i] = Serve(t, "--node-name", nodeName(i), "--cluster-nats", all, "--cluster-journal-size", "1MiB")
	}
	c.awaitHealthy()

	for want, args := range map[string][]string{
		"running under the name node1": {"--node-name", "node1", "--cluster-nats", all},
		"Authorization Violation":      {"--cluster-nats", "nats://weir:wrong@" + listen[0]},
		"no servers available":         {"--cluster-nats", "nats://weir:secret@" + FreeAddress(t)},
		"may not use":                  {"--cluster-nats", all, "--cluster-name", "other"},
	} {
		output, status := Execute(t, Binary(), append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off"}, args...)...)
		if status == 0 || !strings.Contains(output, want) || strings.Contains(output, "weir:secret") {
			t.Errorf("want %q, got status %d and %s", want, status, output)
		}
	}

	f := c.startLoad()
	f.runFailure(1, lostDiskFailure)
	var leader int
	Eventually(t, "a server leads", func() bool {
		_, err := fmt.Sscanf(c.nodes[0].ClusterStatus().Leader, "nats%d", &leader)
		return err == nil
	})
	began := time.Now()
	stopNATS(servers[leader])
	f.awaitRecovery("the stop of the leading server", began)
	startNATS(t, configs[leader])
	f.finish()
	Eventually(t, "the journal is trimmed", func() bool { return c.nodes[0].ClusterStatus().JournalBytes < 2<<20 })
	for _, node := range c.nodes {
		node.Stop()
	}
}
