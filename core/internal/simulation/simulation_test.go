package simulation

import (
	"strings"
	"testing"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

func TestHistories(t *testing.T) {
	explore(t, 300, scenario{}, []string{
		"a delivery at QoS 0", "a delivery at QoS 1", "a delivery at QoS 2", "a window is full", "a takeover", "a session expires",
		"a resume in MQTT 3.1", "a resume in MQTT 3.1.1", "a resume in MQTT 5", "a resume with a smaller window than is inflight",
		"a backlog of several pages is resumed", "a full backlog refuses a message", "an expired message is completed",
		"a QoS 1 PUBLISH is resent", "a QoS 2 PUBLISH is resent", "a PUBREL is resent", "a QoS 2 PUBLISH is repeated",
		"a retained message is delivered", "retained messages go on after a resume", "a retained message outlasts an outage",
		"a will is delivered", "a delayed will is delivered", "a resume cancels a will", "a will waits through an outage",
		"a message waits in a group", "a group's message goes to a clean member", "a group's message goes to a persistent member",
		"a group's message goes to a second member", "a group's message outlasts an outage",
		"a crash", "a clean stop", "a message outlasts an outage",
		"a consumer is given a stored QoS 0 message", "a consumer is given a message again", "a parked message is retried",
	})
}

func TestPowerLoss(t *testing.T) {
	explore(t, 80, scenario{powerLoss: true}, []string{
		"a crash while work is in progress", "an outage leaves a message in doubt", "a QoS 2 PUBLISH in doubt is repeated",
		"an acknowledged message waits through an outage", "a message outlasts an outage", "a retained message outlasts an outage",
		"a group's message outlasts an outage", "a will waits through an outage",
		"a power cut during the creation of the folder", "a power cut during a recovery",
		"a power cut during a flush", "a power cut during a compaction", "a power cut during a stop",
		"a consumer's message outlasts an outage", "a parked message outlasts an outage", "an outage undoes a consumer's acknowledgement or parking",
	})
}

func TestClusterHistories(t *testing.T) {
	explore(t, 60, scenario{cluster: true}, []string{
		"a takeover", "a QoS 2 PUBLISH is resent", "a delayed will is delivered", "a group's message goes to a second member", "a crash",
		"a node loses its power", "a node loses its disk", "a node is cut off", "a node is behind", "a session passes to another node",
		"a consumer's node fails", "a consumer is given a message again", "a parked message is retried",
	})
}

func TestClusterPowerLoss(t *testing.T) {
	explore(t, 20, scenario{cluster: true, powerLoss: true}, []string{
		"a crash while work is in progress", "a takeover from a node with work in progress", "an acknowledged message waits through an outage",
		"a consumer's message outlasts an outage",
	})
}

// TestPowerLoss proves something only if it can fail. This test checks that it does on a disk that ignores fsync.
func TestPowerLossWithoutSyncIsNoticed(t *testing.T) {
	for name, skipSync := range map[string]func(string) bool{
		"any file":       func(string) bool { return true },
		"the commit log": func(path string) bool { return strings.HasSuffix(path, commitlog.Suffix) },
	} {
		t.Run(name, func(t *testing.T) { inBubble(t, func(t *testing.T) { findLoss(t, skipSync) }) })
	}
}

func findLoss(t *testing.T, skipSync func(path string) bool) {
	t.Helper()
	const seeds = 50
	noticed := map[bool]bool{} // by whether the loss is the consumer's or a client's
	for seed := range uint64(seeds) {
		p := newPlan(seed, scenario{powerLoss: true})
		p.skipSync = skipSync
		if o := play(p); o.violation != nil && o.kind == lost {
			t.Logf("seed %d: %s", seed, o.text)
			noticed[strings.HasPrefix(o.text, "the consumer")] = true
		}
		if len(noticed) == 2 {
			return
		}
	}
	t.Fatalf("%d histories have not shown a loss for both a client and the consumer", seeds)
}
