package bridge

import "testing"

func TestRoutesMapTopics(t *testing.T) {
	t.Parallel()
	routes := []Route{
		{Direction: In, Filter: "cmd/#", QoS: 2, RemotePrefix: "site/"},
		{Direction: Out, Filter: "+/temp", QoS: 0, LocalPrefix: "room/", RemotePrefix: "site/climate/"},
		{Direction: Out, LocalPrefix: "alarm", RemotePrefix: "site/smoke", QoS: 2},
		{Direction: Both, Filter: "#", QoS: 1, LocalPrefix: "room/"},
	}
	for _, c := range []struct {
		direction Direction
		from, to  string
		qos       uint8
	}{
		{Out, "room/7/temp", "site/climate/7/temp", 0},
		{Out, "room/7/light", "7/light", 1},
		{Out, "alarm", "site/smoke", 2},
		{Out, "alarms", "", 0},
		{Out, "room", "", 0}, // room/# matches it, but it lacks the prefix
		{Out, "cmd/a", "", 0},
		{In, "site/cmd/a", "cmd/a", 2},
		{In, "site/cmd", "cmd", 2},
		{In, "site/other", "room/site/other", 1},
		{In, "$SYS/a", "", 0},
	} {
		to, qos, matched := mappingsFor(routes, c.direction).apply(nil, c.from)
		if string(to) != c.to || uint8(qos) != c.qos || matched != (c.to != "") {
			t.Errorf("%+v: got %q at QoS %d, %v", c, to, qos, matched)
		}
	}
}
