package e2e

import (
	"crypto/x509"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestAClusterRefusesANodeThatIsSetUpWrongly(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	single := Serve(t)
	single.Stop()
	other := WriteFile(t, filepath.Join(t.TempDir(), "secret"), "another secret")
	for want, args := range map[string][]string{
		"refuse this node's cluster secret":  c.flags("new", FreeAddress(t), other),
		"running under the name node1":       c.flags("node1", FreeAddress(t), c.secret),
		"it is a single broker's":            append(c.flags("new", FreeAddress(t), c.secret), "--data", single.Data),
		"pass --cluster-allow-plaintext":     c.flags("new", "0.0.0.0:1", c.secret),
		"needs --cluster-secret-file":        c.flags("new", FreeAddress(t), ""),
		"cannot name a node":                 c.flags("a b", FreeAddress(t), c.secret),
		"which needs --cluster-listen or --": {"--cluster-peers", "127.0.0.1:1,127.0.0.1:2"},
	} {
		output, status := Execute(t, Binary(), append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off"}, args...)...)
		if status == 0 || !strings.Contains(output, want) {
			t.Errorf("want %q, got status %d and %s", want, status, output)
		}
	}

	refused := t.TempDir()
	Execute(t, Binary(), append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data", refused}, c.flags("node1", FreeAddress(t), c.secret)...)...)
	if left := entriesOf(t, refused); left != "" {
		t.Errorf("a node with a name that is taken has left %s", left)
	}

	c.nodes[2].Connect("remote", Persistent)
	for want, command := range map[string]string{"node2, serving, lag": "status", ", on node0": "status", "node2": "clients"} {
		if output, _ := Execute(t, Binary(), command, "--admin", c.nodes[0].Admin, "--data", c.nodes[0].Data); !strings.Contains(output, want) {
			t.Errorf("weir %s lacks %q:\n%s", command, want, output)
		}
	}
	if output, status := Execute(t, Binary(), "bench", "durable", "--clients", "3", "--duration", "200ms", "--addr", c.nodes[0].Addr+","+c.nodes[1].Addr); status != 0 {
		t.Error(output)
	}
	if c.nodes[1].Metric("weir_messages_received_total") == 0 {
		t.Error("the bench has left a node out")
	}
	if n := c.nodes[0].Metric("weir_cluster_members"); n != 3 {
		t.Errorf("the metrics have %d members", n)
	}

	// A single broker refuses a node's data folder, but --salvage makes a folder that it accepts.
	node := c.nodes[2]
	node.Stop()
	if output, _ := Execute(t, Binary(), "serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data", node.Data); !strings.Contains(output, "that of the cluster node node2") {
		t.Errorf("a single broker said %s", output)
	}
	single.Data = filepath.Join(t.TempDir(), "new")
	if output, status := Execute(t, Binary(), "store", "check", "--data", node.Data, "--salvage", single.Data); status != 0 {
		t.Fatal(output)
	}
	single.Start()
	single.SendConnect("remote", Persistent).Expect("CONNACK 0x00 present")
}

func TestAClusterOverTLS(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "cluster")
	c := startCluster(t, clusterCertificates(ca)...)
	sub := c.nodes[0].Connect("sub")
	sub.Subscribe("t", 1)
	p := c.nodes[1].Connect("p")
	p.Publish("t", "0", 0)
	p.Publish("t", strings.Repeat("1", 3<<20), 1)
	p.Publish("t", strings.Repeat("2", 3<<20), 0)
	sub.Receive(`t "0"`, "t (3145728 bytes) qos=1 id=1", "t (3145728 bytes)")

	untrusted := Serve(t, append(c.flags("untrusted", FreeAddress(t), c.secret), clusterCertificates(testcert.NewCA(t, "other"))...)...)
	c.nodes[0].AwaitLog("TLS with another node has failed")
	untrusted.AwaitReadiness("the node is waiting")
}

func clusterCertificates(ca *testcert.CA) []string {
	cert := ca.Server(func(c *x509.Certificate) { c.ExtKeyUsage = append(c.ExtKeyUsage, x509.ExtKeyUsageClientAuth) })
	return []string{"--cluster-tls-cert", cert.File(), "--cluster-tls-key", cert.KeyFile(), "--cluster-tls-ca", ca.File()}
}
