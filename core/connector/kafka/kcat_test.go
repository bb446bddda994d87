//go:build peers

package kafka

import (
	"context"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/weirmq/weir/core/mqtt"
)

func TestKcatReadsTheRecords(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t, kfake.NumBrokers(1))
	long := strings.Repeat("compressed ", 20)
	first, second := message(1, "site/7/temp", []byte(long)), message(2, "site/7/temp", nil)
	first.ClientID, first.Properties = "dev", mqtt.Properties{}.AddUser("unit", "C")
	write(t, open(t, newSink(t, Config{URL: url})), first, second)

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	// %S is the size of the value, and is -1 for a tombstone.
	cmd := exec.CommandContext(ctx, "kcat", "-C", "-b", c.ListenAddrs()[0], "-t", topic, "-c", "2", "-X", "check.crcs=true",
		"-X", "fetch.wait.max.ms=50", "-f", `%k|%S|%s|%T|%h\n`)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	got, err := cmd.Output()
	want := "site/7/temp|220|" + long + "|1700000000000|id=1,time=2023-11-14T22:13:20Z,client_id=dev,qos=1,retain=false,user.unit=C\n" +
		"site/7/temp|0||1700000000000|id=2,time=2023-11-14T22:13:20Z,client_id=,qos=1,retain=false\n"
	if err != nil || string(got) != want {
		t.Errorf("kcat: %v %s\ngot:\n%s\nwant:\n%s", err, &stderr, got, want)
	}
}
