package main

import (
	"crypto/x509"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestAClusterRefusesANodeThatIsSetUpWrongly(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	single := serve(t)
	single.stop()
	other := write(t, filepath.Join(t.TempDir(), "secret"), "another secret")
	for want, args := range map[string][]string{
		"refuse this node's cluster secret":  c.flags("new", freeAddress(t), other),
		"running under the name node1":       c.flags("node1", freeAddress(t), c.secret),
		"it is a single broker's":            append(c.flags("new", freeAddress(t), c.secret), "--data", single.data),
		"pass --cluster-allow-plaintext":     c.flags("new", "0.0.0.0:1", c.secret),
		"needs --cluster-secret-file":        c.flags("new", freeAddress(t), ""),
		"cannot name a node":                 c.flags("a b", freeAddress(t), c.secret),
		"which needs --cluster-listen or --": {"--cluster-peers", "127.0.0.1:1,127.0.0.1:2"},
	} {
		output, status := execute(t, binary, append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off"}, args...)...)
		if status == 0 || !strings.Contains(output, want) {
			t.Errorf("want %q, got status %d and %s", want, status, output)
		}
	}

	refused := t.TempDir()
	execute(t, binary, append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data", refused}, c.flags("node1", freeAddress(t), c.secret)...)...)
	if left := entriesOf(t, refused); left != "" {
		t.Errorf("a node with a name that is taken has left %s", left)
	}

	c.nodes[2].connect("afar", Persistent)
	for want, command := range map[string]string{"node2, serving, lag": "status", ", on node0": "status", "node2": "clients"} {
		if output, _ := execute(t, binary, command, "--admin", c.nodes[0].admin, "--data", c.nodes[0].data); !strings.Contains(output, want) {
			t.Errorf("weir %s lacks %q:\n%s", command, want, output)
		}
	}
	if output, status := execute(t, binary, "bench", "durable", "--clients", "3", "--duration", "200ms", "--addr", c.nodes[0].addr+","+c.nodes[1].addr); status != 0 {
		t.Error(output)
	}
	if c.nodes[1].metric("weir_messages_received_total") == 0 {
		t.Error("the bench has left a node out")
	}
	if n := c.nodes[0].metric("weir_cluster_members"); n != 3 {
		t.Errorf("the metrics have %d members", n)
	}

	// A node's folder is no single broker's, but one can be made of it.
	node := c.nodes[2]
	node.stop()
	if output, _ := execute(t, binary, "serve", "--listen", "127.0.0.1:0", "--admin", "off", "--data", node.data); !strings.Contains(output, "that of the cluster node node2") {
		t.Errorf("a single broker said %s", output)
	}
	single.data = filepath.Join(t.TempDir(), "new")
	if output, status := execute(t, binary, "store", "check", "--data", node.data, "--salvage", single.data); status != 0 {
		t.Fatal(output)
	}
	single.start()
	single.hello("afar", Persistent).Expect("CONNACK 0x00 present")
}

func TestAClusterOverTLS(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "cluster")
	c := startCluster(t, clusterCertificates(ca)...)
	sub := c.nodes[0].connect("sub")
	sub.Subscribe("t", 1)
	p := c.nodes[1].connect("p")
	p.Publish("t", "0", 0)
	p.Publish("t", strings.Repeat("1", 3<<20), 1)
	p.Publish("t", strings.Repeat("2", 3<<20), 0)
	sub.Receive(`t "0"`, "t (3145728 bytes) qos=1 id=1", "t (3145728 bytes)")

	untrusted := serve(t, append(c.flags("stranger", freeAddress(t), c.secret), clusterCertificates(testcert.NewCA(t, "other"))...)...)
	c.nodes[0].logged("TLS with another node has failed")
	untrusted.awaitReadiness("the node is waiting")
}

func clusterCertificates(ca *testcert.CA) []string {
	cert := ca.Server(func(c *x509.Certificate) { c.ExtKeyUsage = append(c.ExtKeyUsage, x509.ExtKeyUsageClientAuth) })
	return []string{"--cluster-tls-cert", cert.File(), "--cluster-tls-key", cert.KeyFile(), "--cluster-tls-ca", ca.File()}
}
