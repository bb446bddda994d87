//go:build peers

package e2e

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// advertisedListener is a listener that reports another address than its own.
type advertisedListener struct {
	net.Listener
	advertised net.Addr
}

func (l advertisedListener) Addr() net.Addr { return l.advertised }

// startKafka starts a fake Kafka with the topic "events", and returns the proxy in front of it. Kafka advertises the proxy's
// address, since clients would otherwise use the proxy only for their first request.
func startKafka(t *testing.T) *linkProxy {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	link := startProxy(t, ln.Addr().String())
	advertised, err := net.ResolveTCPAddr("tcp", link.address)
	Must(t, err)
	listen := func(_, _ string) (net.Listener, error) { return advertisedListener{ln, advertised}, nil }
	kafka, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(4, "events"), kfake.ListenFn(listen))
	Must(t, err)
	t.Cleanup(kafka.Close)
	return link
}

// readWithKcat returns all records of the topic. Those of one partition, and therefore those of one MQTT topic, are in order.
func readWithKcat(t *testing.T, address string) (records []sinkRecord) {
	ctx, cancel := context.WithTimeout(t.Context(), 4*Patience)
	defer cancel()
	// Each record is a line with its key, the size of its value and its headers, and then the value.
	cmd := exec.CommandContext(ctx, "kcat", "-C", "-b", address, "-t", "events", "-e", "-X", "fetch.wait.max.ms=50", "-f", `%k %S %h\n%s`)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("kcat: %v\n%s", err, &stderr)
	}
	for in := bufio.NewReader(bytes.NewReader(output)); ; {
		line, err := in.ReadString('\n')
		if err != nil {
			return records
		}
		var r sinkRecord
		var size int
		var ignored string
		_, err = fmt.Sscanf(strings.ReplaceAll(line, ",", " "), "%s %d id=%s time=%s client_id=%s qos=%d", &r.topic, &size, &r.id, &ignored, &ignored, &r.qos)
		Must(t, err)
		r.payload = make([]byte, size)
		_, err = io.ReadFull(in, r.payload)
		Must(t, err)
		records = append(records, r)
	}
}

func TestKafkaSinkUnderFaults(t *testing.T) {
	t.Parallel()
	link := startKafka(t)
	w := startWeir(t, sinkSection("kafka", "kafka://"+link.address+"/events"))
	l := newConnectorLoad(t)
	l.publishAt([]endpoint{w.endpoint}, 1, 2)
	l.injectFaults(link, killWeir(w), killWeir(w))
	awaitBacklog(w.Server, "kafka", 0)
	l.checkRecords(readWithKcat(t, link.address))
	w.expectParked()
}
