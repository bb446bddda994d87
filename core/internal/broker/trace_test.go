package broker

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// traceReader reads a trace. Each event is compared as the line "step client topic [incident] [plugin] [detail]".
type traceReader struct {
	*world
	trace  *trace.Trace
	events []adminapi.TraceEvent
}

func (w *world) trace(client, filter string) *traceReader {
	w.Helper()
	trace, err := w.b.Trace(adminapi.TraceQuery{Client: client, Filter: filter})
	w.must(err)
	w.Cleanup(trace.Close)
	t := &traceReader{world: w, trace: trace}
	t.expect("started")
	return t
}

// expect checks that the lines of the next events have the given prefixes.
func (t *traceReader) expect(starts ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	for _, want := range starts {
		if len(t.events) == 0 {
			var err error
			if t.events, err = t.trace.Next(ctx); err != nil {
				t.Fatalf("no %q came", want)
			}
		}
		e := t.events[0]
		t.events = t.events[1:]
		got := strings.Join(strings.Fields(strings.Join([]string{string(e.Step), e.Client + e.Group, e.Topic, e.Incident, e.Plugin, e.Detail}, " ")), " ")
		if !strings.HasPrefix(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func (t *traceReader) expectNothing() {
	t.Helper()
	if rest := slices.Concat(t.events, eventsSoFar(t.trace)); len(rest) > 0 {
		t.Fatalf("got %+v", rest)
	}
}

func TestTraceOfAClient(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		ids := w.sentEarly(1)
		trace, p := w.trace("c", ""), w.connect("p")
		c := w.subscriber("c", "t", 1, Persistent, With(mqtt.ReceiveMaximum, 1), With(mqtt.MaximumPacketSize, 200))
		trace.expect("connected c MQTT 5 from", "subscribed c t")
		p.Publish("other", "", 1)
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 1)
		p.Publish("t", strings.Repeat("x", 200), 0)
		trace.expect("queued c t on disk", "delivered c t", "queued c t on disk, until the client acknowledges", "dropped c t message_too_large")
		c.Receive(ids.in(`t "1" qos=1 id=1`)...)
		c.Expect(ids.in(`PUBLISH t "2" qos=1 id=2`)...)
		trace.expect("acknowledged c t", "delivered c t")
		c.Publish("up", "", 0)
		trace.expect("received c up", "routed c up no subscriber")
		c.Disconnect()
		p.Publish("t", "3", 0)
		p.Publish("t", "4", 1, Int(mqtt.MessageExpiry, 1))
		trace.expect("disconnected c the client disconnected", "skipped c t the receiver is offline", "queued c t on disk, until the client returns")
		w.advance(2 * time.Second)
		trace.expect("dropped c t message_expired")
		w.resume("c", With(mqtt.ReceiveMaximum, 1)).Receive(ids.in(`t "2" qos=1 id=2 dup`)...)
		trace.expect("connected c", "delivered c t again", "acknowledged c t")
		trace.expectNothing()
	})
}

func TestTraceNamesTheRuleThatRefused(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizeSubscribe: denySecrets, AuthorizeReceive: allowOnly("open")}, hook.Hooks{AuthorizePublish: denySecrets, Transform: transformByPayload, Filters: []string{"#"}})
		trace, c := w.trace("", "#"), w.subscriber("c", "+", 0)
		c.Send(&mqtt.Subscribe{ID: 9, Subscriptions: filters(0, "secret/#")})
		c.Expect("SUBACK 0x87")
		trace.expect("subscribed c +", "refused c secret/# subscribe_denied p1 SUBSCRIBE: spies only")
		c.Publish("secret", "", 0)
		trace.expect("received c secret", "refused c secret publish_denied p2 PUBLISH: spies only")
		c.Publish("open", "drop", 0)
		trace.expect("received c open", "dropped c open transform_dropped p2")
		c.Publish("closed", "", 0)
		trace.expect("received c closed", "routed c closed 1 subscriber")
		if w.inline == 0 {
			trace.expect("queued c closed in memory, until a plugin permits it")
		}
		trace.expect("refused c closed receive_denied p1 delivery:")
	})
}

func TestTraceShowsEachMessageOfABatchOnce(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{Filters: []string{"raw/#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Topic = "cooked"
			return hook.Pass(), nil
		}})
		before, after, c := w.trace("", "raw/1"), w.trace("", "cooked"), w.connect("c")
		c.Send(c.Message("raw/0", "", 0), c.Message("raw/1", "", 0))
		c.ExpectNothing()
		before.expect("received c raw/1", `transformed c cooked p1 its topic was "raw/1"`)
		before.expectNothing()
		after.expect("transformed c cooked", "routed c cooked", "transformed c cooked", "routed c cooked")
	})
}

func TestTraceOfAClientAndAFilterTellsWhyNothingCame(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		trace, p, other := w.trace("c", "site/+"), w.connect("p"), w.subscriber("other", "site/1", 1)
		c := w.subscriber("c", "Site/1", 0)
		p.Publish("elsewhere", "", 0)
		p.Publish("site/1", "", 1)
		other.Receive(`site/1 "" qos=1 id=1`)
		trace.expect("connected c", "subscribed c Site/1", "received p site/1", "routed p site/1 1 subscriber", "skipped c site/1 it has no subscription")
		c.Subscribe("$share/g/site/2", 1)
		p.Publish("site/2", "", 1)
		c.Receive(`site/2 "" qos=1 id=1`)
		trace.expect("subscribed c", "received p", "routed p", "queued $share/g/site/2 site/2 in memory", "delivered c site/2", "acknowledged c site/2")
		other.Subscribe("$share/g/site/2", 0)
		p.Publish("site/2", "", 0)
		trace.expect("received p", "routed p", `skipped c site/2 its group "$share/g/site/2" gave it to "other"`)
		c.Disconnect()
		p.Publish("site/1", "", 0)
		trace.expect("disconnected c", "received p", "routed p", "skipped c site/1 it is not connected")
		trace.expectNothing()
	})
}

func TestTraceOfShedMessagesAndRefusedConnections(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		w.subscriber("stalled", "t", 0)
		p := w.connect("p")
		for w.stats().Incidents["output_shed"] == 0 {
			p.Publish("t", strings.Repeat("x", 60_000), 0)
		}
		stalled, long := w.trace("stalled", ""), w.trace("far-too-long", "")
		for before := w.stats().Incidents["output_shed"]; w.stats().Incidents["output_shed"] == before; {
			eventsSoFar(stalled.trace) // discard the events of messages that still fitted in the socket
			p.Publish("t", strings.Repeat("x", 60_000), 0)
		}
		stalled.expect("shed stalled t output_shed")
		w.sendConnect(NewConnect("far-too-long")).Expect("CONNACK 0x85")
		long.expect("refused far-too-long CONNECT: the client id has 12 bytes")
	}, func(l *Limits) { l.MaxClientOutput, l.MaxClientIDLength = 100_000, 10 })
}

func TestTracesAreBounded(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	slow, c := w.trace("", "#"), w.connect("c")
	w.flood(c, 10_000, func(int) *mqtt.Publish { return c.Message("t", "", 0) })
	events := eventsSoFar(slow.trace)
	if last := events[len(events)-1]; len(events) > trace.MaxBytes/trace.EventOverhead+1 || last.Step != adminapi.StepLost {
		t.Errorf("%d events, and the last is %+v", len(events), last)
	}
	open := []*traceReader{slow}
	for len(open) < trace.MaxOpen {
		open = append(open, w.trace("c", ""))
	}
	if _, err := w.b.Trace(adminapi.TraceQuery{Client: "c"}); err == nil {
		t.Error("a trace too many was opened")
	}
	for _, each := range open {
		each.trace.Close()
	}
	if w.b.tracing() {
		t.Error("the broker still traces")
	}
}

func TestMessagesThatGoWithTheirSessionAreAccountedFor(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		p := w.connect("p")
		w.cut(w.subscriber("expires", "t", 1, Expiry(1)), "expires")
		w.cut(w.subscriber("restarts", "t", 1, Persistent), "restarts")
		clean := w.subscriber("clean", "t", 1, With(mqtt.ReceiveMaximum, 1))
		for range 3 {
			p.Publish("t", "", 1)
		}
		trace := w.trace("", "+")
		w.advance(time.Second)
		w.connect("restarts")
		w.cut(clean, "clean")
		trace.expect("ended expires session_discarded the session expired; messages discarded: 3",
			"ended restarts session_discarded the client connected with a clean start", "ended clean session_discarded the session was a clean one")
		d := w.client("restarts")
		w.equal([]any{d.Dropped, d.Drops, d.LastSessionEnd.Cause}, []any{int64(3), map[string]int64{"session_discarded": 3}, "the client connected with a clean start"})
		w.equal(w.stats().MessagesDropped, int64(8))
		w.awaitLog("session_discarded", "client=expires")
	})
}

func TestTraceOfReusedPacketIDs(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		c, p := w.subscriber("c", "alarm", 1), w.connect("p")
		trace := w.trace("c", "alarm")
		twice := p.Message("alarm", "", 2)
		p.Send(twice, twice)
		p.Expect("PUBREC 1", "PUBREC 1")
		c.Expect(`PUBLISH alarm "" qos=1 id=1`)
		w.cut(c, "c")
		c = w.subscriber("c", "weather", 1)
		p.Publish("weather", "", 1)
		c.Receive(`weather "" qos=1 id=1`)
		c.ExpectNothing()
		trace.expect("received p", "routed p", "delivered c alarm", "skipped p alarm a repeat", "disconnected c", "connected c", "subscribed c weather")
		trace.expectNothing()
	})
}

func TestTraceOfAMemberShowsWhatItsGroupDrops(t *testing.T) {
	t.Parallel()
	notOnCluster(t, tracesArePerNode)
	run(t, func(w *world) {
		w.subscriber("small", "$share/g/t", 1, With(mqtt.MaximumPacketSize, 100))
		member, stranger := w.trace("small", ""), w.trace("stranger", "")
		w.connect("p").Publish("t", strings.Repeat("x", 100), 1)
		member.expect("queued $share/g/t t", "dropped $share/g/t t message_too_large")
		stranger.expectNothing()
	})
}

// eventsSoFar returns a trace's events without waiting for any.
func eventsSoFar(t *trace.Trace) []adminapi.TraceEvent {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	events, _ := t.Next(ctx) // the error only says that there are none
	return events
}
