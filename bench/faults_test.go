package bench

import (
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// together runs cases concurrently, since they spend most of their time waiting for timeouts.
func together[Case any](t *testing.T, cases map[string]Case, test func(*testing.T, string, Case)) {
	var running sync.WaitGroup
	for name, c := range cases {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(t, name, c) }) })
	}
	running.Wait()
}

func runThrough(t *testing.T, spec string, f fault) (*Result, error) {
	t.Helper()
	_, broker := startBroker(t)
	return Run(t.Context(), Options{Scenario: spec, Parameters: "timeout=3s", Addr: startFaultyProxy(t, broker, f), Duration: brief})
}

type invalidRun struct {
	spec  string
	fault fault
}

func TestEachFaultIsCounted(t *testing.T) {
	t.Parallel()
	const shared = "custom,shape=shared,subscribers=3,protocol=5"
	forgetful := every(mqtt.CONNACK, with(new(mqtt.Connack).Append(nil, mqtt.V311)))
	goodbye := (&mqtt.Disconnect{Reason: mqtt.QuotaExceeded}).Append(nil, mqtt.V5)
	type test struct {
		invalidRun
		want string
	}
	together(t, map[string]test{
		"drop":             {invalidRun{"custom", nth(mqtt.PUBLISH, 10, drop)}, "1 lost"},
		"double":           {invalidRun{"custom", nth(mqtt.PUBLISH, 10, double)}, "1 duplicated"},
		"swap":             {invalidRun{"custom", swap()}, "1 out of order"},
		"fan-out drop":     {invalidRun{"fanout,clients=5,rate=1000", nth(mqtt.PUBLISH, 10, drop)}, "1 lost"},
		"shared drop":      {invalidRun{shared, nth(mqtt.PUBLISH, 10, drop)}, "1 lost"},
		"shared double":    {invalidRun{shared, nth(mqtt.PUBLISH, 10, double)}, "1 duplicated"},
		"shared swap":      {invalidRun{shared, swap()}, "1 out of order"},
		"retained drop":    {invalidRun{"state,clients=1", nth(mqtt.PUBLISH, 10, drop)}, "1 lost"},
		"unstamped drop":   {invalidRun{"custom,payload=1", nth(mqtt.PUBLISH, 10, drop)}, "1 lost"},
		"unstamped double": {invalidRun{"idle,clients=1,payload=1,duration=1s", nth(mqtt.PUBLISH, 1, double)}, "1 duplicated"},
		"no PUBACK":        {invalidRun{"custom,qos=1", nth(mqtt.PUBACK, 10, drop)}, "1 unacknowledged"},
		"no PUBCOMP":       {invalidRun{"custom,qos=2", nth(mqtt.PUBCOMP, 10, drop)}, "1 unacknowledged"},
		"two PUBACKs":      {invalidRun{"custom,qos=1", nth(mqtt.PUBACK, 10, double)}, ""},
		"no echo":          {invalidRun{"idle,clients=3", nth(mqtt.PUBLISH, 2, drop)}, "1 lost"},
		"no PINGRESP":      {invalidRun{"idle,clients=3", nth(mqtt.PINGRESP, 2, drop)}, "1 dropped connection (a ping had no answer for 3s)"},
		"sessions":         {invalidRun{"storm,clients=3,persistent", forgetful}, "3 sessions lost"},
		"hang-up":          {invalidRun{"idle,clients=1", nth(mqtt.PUBLISH, 1, with(hangUp))}, "1 dropped connection (the broker closed the connection), 1 lost"},
		"DISCONNECT": {
			invalidRun{"idle,clients=1,protocol=5", nth(mqtt.PUBLISH, 1, with(goodbye))},
			"1 dropped connection (the broker ended the connection: " + mqtt.QuotaExceeded.String() + "), 1 lost",
		},
	}, func(t *testing.T, _ string, c test) {
		r, err := runThrough(t, c.spec, c.fault)
		must(t, err)
		if r.problem() != c.want {
			t.Errorf("want %q, got %q: %+v", c.want, r.problem(), r)
		}
	})
}

func TestRefusalsAndHangsAreExplained(t *testing.T) {
	t.Parallel()
	suback := func(reason mqtt.Reason) fault {
		return every(mqtt.SUBACK, with((&mqtt.Suback{Type: mqtt.SUBACK, ID: 1, Reasons: []mqtt.Reason{reason}}).Append(nil, mqtt.V311)))
	}
	refusal := (&mqtt.Ack{Type: mqtt.PUBACK, ID: 1, Reason: mqtt.NotAuthorized}).Append(nil, mqtt.V5)
	together(t, map[string]invalidRun{
		"refused the login":            {"custom", every(mqtt.CONNACK, with((&mqtt.Connack{Reason: mqtt.NotAuthorized}).Append(nil, mqtt.V311)))},
		"is that an MQTT port":         {"custom", every(mqtt.CONNACK, with([]byte("\x15\x03\x03\x00\x02\x02\x46")))},
		"does not answer":              {"custom,timeout=100ms", every(mqtt.CONNACK, drop)},
		"refused the subscription to":  {"custom", suback(mqtt.UnspecifiedError)},
		"granted QoS 0":                {"custom,qos=1", suback(0)},
		"refused a message to":         {"custom,qos=1,protocol=5", nth(mqtt.PUBACK, 1, with(refusal))},
		"Maximum QoS is 1":             {"custom,qos=2,protocol=5", limit(mqtt.MaximumQoS, 1)},
		"does not support retained":    {"state,clients=1,protocol=5", limit(mqtt.RetainAvailable, 0)},
		"Maximum Packet Size is 70":    {"custom,protocol=5", limit(mqtt.MaximumPacketSize, 70)},
		"the broker hangs, or discard": {"custom,duration=1h", among(mqtt.PUBLISH, 100, 1<<30, drop)},
		"of 3 clients came back":       {"storm,clients=3,timeout=1s", among(mqtt.CONNACK, 5, 1<<30, drop)},
	}, func(t *testing.T, want string, c invalidRun) {
		r, err := runThrough(t, c.spec, c.fault)
		wantError(t, err, want)
		if r != nil && r.Valid() {
			t.Errorf("%+v", r)
		}
	})
}

func TestStormTriesAgain(t *testing.T) {
	t.Parallel()
	together(t, map[string]func([]byte) []byte{
		"refused": with((&mqtt.Connack{Reason: mqtt.ServerUnavailable}).Append(nil, mqtt.V311)), "closed": with(hangUp), "ignored": drop,
	}, func(t *testing.T, _ string, change func([]byte) []byte) {
		r, err := runThrough(t, "storm,clients=3", among(mqtt.CONNACK, 4, 5, change))
		must(t, err)
		if !r.Valid() || r.ConnectFailures != 2 {
			t.Errorf("%+v", r)
		}
	})
}

// The stall happens during the warm-up, and the window keeps later messages from being sent while
// it lasts. So the stall shows in the latency only if those messages are timed from when they were due.
func TestLatencyCountsFromWhenAMessageWasDue(t *testing.T) {
	t.Parallel()
	const stall = 300 * time.Millisecond
	r, err := runThrough(t, "custom,rate=1000,window=1", nth(mqtt.PUBLISH, 1, func(packet []byte) []byte {
		time.Sleep(stall)
		return packet
	}))
	must(t, err)
	if !r.Valid() || r.LatencyMax < (stall-brief).Microseconds() {
		t.Errorf("%+v", r)
	}
}

func TestReceiveMaximumIsObeyed(t *testing.T) {
	t.Parallel()
	narrow, mute := limit(mqtt.ReceiveMaximum, 5), every(mqtt.PUBACK, drop)
	r, err := runThrough(t, "custom,qos=1,protocol=5", func(link int, h mqtt.Header, packet []byte) []byte {
		return mute(link, h, narrow(link, h, packet))
	})
	must(t, err)
	if r.Sent != 5 || r.ReceiveMaximum != 5 {
		t.Errorf("%+v", r)
	}
}

// Without a ping, this run would last an hour.
func TestServerKeepAliveIsObeyed(t *testing.T) {
	t.Parallel()
	shortKeepAlive, end := limit(mqtt.ServerKeepAlive, 1), every(mqtt.PINGRESP, with(hangUp))
	r, err := runThrough(t, "idle,clients=1,protocol=5,duration=1h", func(link int, h mqtt.Header, packet []byte) []byte {
		return end(link, h, shortKeepAlive(link, h, packet))
	})
	must(t, err)
	if r.Disconnected != 1 {
		t.Errorf("%+v", r)
	}
}
