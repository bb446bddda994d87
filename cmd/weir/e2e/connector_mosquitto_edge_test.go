//go:build mosquitto

package e2e

import (
	"os"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// startMosquittoEdge starts a Mosquitto that has a bridge to the hub, and waits until that bridge has subscribed. It also returns
// the bridge's client id.
func startMosquittoEdge(hub *weirBroker, name string, lines ...string) (edge *mosquittoBroker, clientID string) {
	hub.t.Helper()
	host, err := os.Hostname()
	Must(hub.t, err)
	clientID = host + "." + name
	edge = startMosquitto(hub.t, append([]string{"connection " + name, "address " + hub.address, "topic # both 1"}, lines...)...)
	Eventually(hub.t, "the edge has subscribed", func() bool {
		session, err := sessionOf(hub.Server, clientID)
		return err == nil && session.SubscriptionCount == 1
	})
	return edge, clientID
}

func TestMosquittoBridgesIntoWeir(t *testing.T) {
	t.Parallel()
	for name, line := range map[string]string{"default": "", "mqttv31": "bridge_protocol_version mqttv31"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hub := startWeir(t, "")
			fromHub := hub.connect("p")
			fromHub.Retain("before", "old", 1)
			edge, clientID := startMosquittoEdge(hub, "edge", line)
			edge.awaitRetained("#", "before=old")

			// An echo would arrive before the next message from the other side.
			atEdge, atHub, fromEdge := edge.watch("#"), hub.watch("#"), edge.connect("p")
			for range 2 {
				fromEdge.Publish("a", "out", 1)
				atEdge.Receive(`a "out" qos=1 id=*`)
				atHub.Receive(`a "out" qos=1 id=*`)
				fromHub.Publish("b", "in", 1)
				atHub.Receive(`b "in" qos=1 id=*`)
				atEdge.Receive(`b "in" qos=1 id=*`)
			}

			fromHub.Retain("before", "new", 1)
			fromEdge.Retain("edge", "1", 1)
			edge.awaitRetained("#", "before=new edge=1")
			hub.awaitRetained("#", "before=new edge=1")
			fromHub.Retain("edge", "", 1)
			edge.awaitRetained("#", "before=new")

			state := "$SYS/broker/connection/" + clientID + "/state"
			hub.awaitRetained(state, state+"=1")
			edge.kill()
			hub.awaitRetained(state, state+"=0")
		})
	}
}

func TestTheACLAppliesToTheStateOfAMosquittoBridge(t *testing.T) {
	t.Parallel()
	const states = "$SYS/broker/connection/+/state"
	rules := "topic #\ntopic " + endTopic + "\ntopic read " + states + "\n" +
		"user allowed\ntopic #\ntopic write " + states + "\n" +
		"user denied\ntopic #\n"
	users := tempFile(t, "users", "")
	addUser(t, users, "allowed")
	addUser(t, users, "denied")
	hub := startWeir(t, "", "--password-file", users, "--allow-anonymous", "--acl-file", tempFile(t, "acl", rules))
	denied, deniedID := startMosquittoEdge(hub, "denied", "remote_username denied", "remote_password pw-denied")
	expectBothWays(denied.endpoint, hub.endpoint)
	allowed, allowedID := startMosquittoEdge(hub, "allowed", "remote_username allowed", "remote_password pw-allowed")
	state := "$SYS/broker/connection/" + allowedID + "/state"
	hub.awaitRetained(states, state+"=1")

	denied.kill()
	Eventually(t, "the hub has seen the edge leave", func() bool {
		session, err := sessionOf(hub.Server, deniedID)
		return err == nil && session.State == "offline"
	})
	allowed.kill()
	hub.awaitRetained(states, state+"=0")
}
