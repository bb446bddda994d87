//go:build release

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// Three nodes of a release are replaced one at a time, in their data folders, while QoS 1 and 2 messages flow. The
// subscribers check each message as it comes: none may be missing, and none at QoS 2 may come twice.
func TestRollingUpgrade(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		u := startUpgrade(t, r)
		u.replace(0, Binary())
		u.checkMixed(1, 0)
		u.replace(1, Binary())
		u.replace(0, r.binary()) // a step back, with a data folder that the current version has written to
		u.checkMixed(0, 1)
		u.replace(0, Binary())
		u.checkFeatureLevel(0, false)
		u.replace(2, Binary())
		for node := range u.nodes { // node 2 has applied the others' joins under a release that may not record levels
			u.checkFeatureLevel(node, true)
		}
		u.finishUpgrade()
	})
}

// upgrade is a cluster under load whose nodes run a release or the current version.
type upgrade struct {
	*loadedCluster
	// offline are persistent subscribers that are away from before the first replacement until after the last.
	offline []*subscriber
	// occasional is a persistent subscriber that connects only for a moment, to a released node of the mixed cluster.
	occasional *subscriber
	// retained has the topics that have been given a retained message so far, in order.
	retained []string
}

// upgradeACL lets the user "limited" read two of the six feeds, one at each QoS, and one other topic.
// Anonymous clients may do anything.
const upgradeACL = `
topic #
user limited
topic read t/1/0
topic read t/2/5
topic read level/open
`

// startVersions starts a cluster with one binary for each node. No link is cut in these tests, so the nodes reach each
// other directly, and not through the proxies of newCluster.
func startVersions(t *testing.T, binaries [3]string, args ...string) *cluster {
	t.Helper()
	c := &cluster{t: t, secret: WriteFile(t, filepath.Join(t.TempDir(), "secret"), "a secret for tests\n")}
	c.peers = []string{FreeAddress(t), FreeAddress(t), FreeAddress(t)}
	for i, binary := range binaries {
		driver := []string{"--io", Drivers[i%len(Drivers)]}
		c.nodes[i] = NewServer(t, slices.Concat(c.flags(nodeName(i), c.peers[i], c.secret), driver, args)...)
		c.nodes[i].Program = binary
		c.nodes[i].Env = []string{"GOMAXPROCS=1"} // which saves about a fifth of the CPU time of a lightly loaded node
	}
	return c.start()
}

func startUpgrade(t *testing.T, r release) *upgrade {
	t.Helper()
	acl := WriteFile(t, filepath.Join(t.TempDir(), "acl"), upgradeACL)
	c := startVersions(t, [3]string{r.binary(), r.binary(), r.binary()}, "--acl-file", acl)

	// These subscribe before the load starts, so that they are owed every message that they may read.
	identities := []identity{
		{id: "offline", version: mqtt.V311},
		{id: "offline-limited", version: mqtt.V5, options: []Option{User("limited", "")}},
		{id: "occasional-limited", version: mqtt.V5, options: []Option{User("limited", "")}},
	}
	for i, who := range identities {
		client := c.nodes[i].Connect(who.id, slices.Concat(who.options, []Option{Version(who.version), Persistent})...)
		client.Subscribe("t/#", 2)
		client.Disconnect()
		identities[i].hasSession = true
	}
	// This is a quarter of the usual load, to save CPU time.
	u := &upgrade{loadedCluster: c.startLoadEvery(200 * time.Millisecond)}
	readable := []*feed{u.feeds[0], u.feeds[5]}
	u.offline = []*subscriber{
		newSubscriber(identities[0], newDeliveries("t/#", u.feeds)),
		newSubscriber(identities[1], newDeliveries("t/#", readable)),
	}
	u.occasional = newSubscriber(identities[2], newDeliveries("t/#", readable))
	return u
}

// replace stops a node, waits until the load goes on without it, and starts the binary in its data folder.
// It returns when all three nodes are serving, and the clients have spread over them again.
func (u *upgrade) replace(node int, binary string) {
	u.t.Helper()
	s, other := u.nodes[node], (node+1)%3
	u.t.Logf("%s: %s is replaced by %s", time.Now().Format("15:04:05.000"), nodeName(node), binary)
	willSubscriber := s.Connect("will-subscriber", Persistent, CleanStart)
	willSubscriber.Subscribe("will", 2)
	willSubscriber.Disconnect()
	s.Connect("will-client", Will("will", "gone", 2, nil))
	u.retain(node)

	s.Stop()
	u.awaitTraffic()
	u.retain(other) // the node must catch up on this message

	s.Program = binary
	s.Start()
	u.updateTarget(node)
	u.awaitHealthy()
	u.reconnectAll()
	u.awaitTraffic()

	u.checkRetained(node)
	willSubscriber = resumeSession(s, "will-subscriber")
	willSubscriber.Receive(`will "gone" qos=2 id=*`) // published by another node, once
	willSubscriber.ExpectNothing()
	willSubscriber.Disconnect()
}

// awaitTraffic waits until each online subscriber has got a message of each feed that was first sent after the call.
func (u *upgrade) awaitTraffic() {
	u.t.Helper()
	counts := sentCounts(u.feeds)
	for index := range counts {
		counts[index]++
	}
	for _, sub := range u.subscribers {
		u.awaitMessages(sub, counts)
	}
}

// sentCounts returns, by feed index, how many messages each feed has sent.
func sentCounts(feeds []*feed) map[int]int {
	counts := map[int]int{}
	for _, f := range feeds {
		counts[f.index] = int(f.next.Load())
	}
	return counts
}

// receivedCounts returns, by feed index, how many messages a subscriber has got without a gap.
func receivedCounts(sub *subscriber) map[int]int {
	sub.mu.Lock()
	defer sub.mu.Unlock()
	return maps.Clone(sub.next)
}

// awaitMessages waits until a subscriber has reached the counts. The time limit applies to each message, not to all.
func (u *upgrade) awaitMessages(sub *subscriber, counts map[int]int) {
	u.t.Helper()
	for index, count := range counts {
		for n := receivedCounts(sub)[index]; n < count; n = receivedCounts(sub)[index] {
			what := fmt.Sprint(sub.id, " gets ", feedMessage{index, n})
			Eventually(u.t, what, func() bool { return receivedCounts(sub)[index] > n || u.t.Failed() })
			if u.t.Failed() {
				u.t.FailNow()
			}
		}
	}
}

// retain stores one more retained message, through a node.
func (u *upgrade) retain(node int) {
	u.t.Helper()
	topic := fmt.Sprintf("retained/%02d", len(u.retained))
	c := u.nodes[node].Connect("retained-publisher")
	c.Retain(topic, "kept", 1)
	c.Disconnect()
	u.retained = append(u.retained, topic)
}

// checkRetained checks that a node has every retained message that any version has stored.
func (u *upgrade) checkRetained(node int) {
	u.t.Helper()
	c := u.nodes[node].Connect("retained-subscriber")
	c.Subscribe("retained/#", 0)
	for _, topic := range u.retained {
		c.Receive(topic + ` "kept" retain`)
	}
	c.Disconnect()
}

// checkMixed checks that a node of the release and a node of the current version work together, in both directions.
func (u *upgrade) checkMixed(releasedNode, currentNode int) {
	u.t.Helper()
	mustKeep(u.t, "a node's /metrics", metricNames(u.nodes[releasedNode]), metricNames(u.nodes[currentNode]))
	u.checkRemoteClient(releasedNode, currentNode)
	u.checkRemoteClient(currentNode, releasedNode)
	u.readBacklog(u.occasional, releasedNode)
}

// checkFeatureLevel checks that a node of the current version writes the records of level 1 once the cluster has that
// level, and not before. Those records keep a denied message out of a backlog.
func (u *upgrade) checkFeatureLevel(node int, allUpgraded bool) {
	t, s := u.t, u.nodes[node]
	t.Helper()
	Eventually(t, nodeName(node)+" knows that all nodes have one level", func() bool {
		members := s.ClusterStatus().Members
		return !allUpgraded || !slices.ContainsFunc(members, func(m adminapi.Member) bool { return m.FeatureLevel != members[node].FeatureLevel })
	})
	denied := s.Connect("denied", User("limited", ""), Persistent, CleanStart)
	denied.Subscribe("level/#", 1)
	denied.Disconnect()
	callAdmin(s, "POST", "/api/v1/publish", `{"topic": "level/secret", "payload": "x", "qos": 1}`)
	var detail adminapi.ClientDetail
	Must(t, json.Unmarshal([]byte(callAdmin(s, "GET", "/api/v1/client?id=denied", "")), &detail))
	if level := s.ClusterStatus().FeatureLevel; level >= 1 && detail.Queued != 0 || allUpgraded && level < 1 {
		t.Errorf("%s has feature level %d, and has queued %d denied messages", nodeName(node), level, detail.Queued)
	} else if !allUpgraded && level == 0 {
		s.AwaitLog("needs feature level 1")
	}
}

// checkRemoteClient works at one node with a client that is connected to another, the owner of its client id.
// The commands are those of the owner's version, so each command also talks to the other version's admin API.
func (u *upgrade) checkRemoteClient(node, owner int) {
	t, s := u.t, u.nodes[node]
	t.Helper()
	command := func(args ...string) string {
		t.Helper()
		return mustRunVersion(t, u.nodes[owner].Program, append(args, "--admin", s.Admin, "--data", s.Data)...)
	}
	client := u.nodes[owner].Connect("remote", Persistent)
	client.Subscribe("remote", 1)
	for _, args := range [][]string{{"status"}, {"clients", "--search", "remote"}, {"clients", "remote"}} {
		if output := command(args...); !strings.Contains(output, nodeName(owner)) {
			t.Errorf("weir %s at %s does not mention %s:\n%s", args, nodeName(node), nodeName(owner), output)
		}
	}
	callAdmin(s, "POST", "/api/v1/publish", `{"topic": "remote", "payload": "admin", "qos": 1}`)
	client.Receive(`remote "admin" qos=1 id=*`)
	publisher := s.Connect("remote-publisher")
	publisher.Publish("remote", "relayed", 0) // QoS 0 travels between nodes outside the journal
	client.Receive(`remote "relayed"`)
	publisher.Disconnect()
	command("kick", "remote")
	client.ExpectEnd("DISCONNECT 0x98")

	client = resumeSession(u.nodes[owner], "remote")
	command("kick", "remote", "--delete-session")
	client.ExpectEnd("DISCONNECT 0x98")

	// The CONNACK has no Session Present, and then the other version takes the client id over.
	client = u.nodes[owner].Connect("remote")
	s.Connect("remote").Disconnect()
	client.ExpectEnd("DISCONNECT 0x8E")
}

// readBacklog connects an offline subscriber to a node until it has each message that was sent before the call.
// The subscriber must get nothing from the feeds that the ACL denies to it.
func (u *upgrade) readBacklog(sub *subscriber, node int) {
	u.t.Helper()
	sent := sentCounts(sub.feeds)
	ctx, disconnect := context.WithCancel(u.t.Context())
	var receiver sync.WaitGroup
	defer receiver.Wait()
	defer disconnect()
	receiver.Go(func() {
		u.keepReconnecting(ctx, &sub.identity, node, func(c *Client) (err error) {
			for err == nil {
				err = sub.receive(c)
			}
			return err
		})
	})
	u.awaitMessages(sub, sent)
	for index := range receivedCounts(sub) {
		if _, allowed := sent[index]; !allowed {
			u.t.Errorf("%s got messages of feed %d, which the ACL denies", sub.id, index)
		}
	}
}

// finishUpgrade stops the load, and checks that every subscriber has every message and that every store is sound.
func (u *upgrade) finishUpgrade() {
	u.t.Helper()
	u.finish()
	for i, sub := range append(u.offline, u.occasional) {
		u.readBacklog(sub, i%3)
	}
	for i := range u.nodes {
		u.checkRetained(i)
	}
	for _, node := range u.nodes {
		node.Stop() // which also fails the test if the node had exited by itself
	}
	for _, node := range u.nodes {
		mustRunVersion(u.t, Binary(), "store", "check", "--data", node.Data)
	}
}
