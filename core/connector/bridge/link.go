package bridge

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqttclient"
)

// link is one connection to the other broker, together with one session of the consumer. One goroutine reads the session and
// writes to the other broker; see outbound.go. Another reads from that broker and writes to the session; see inbound.go.
type link struct {
	bridge     *Driver
	attempt    *connector.Attempt
	remote     *mqttclient.Client
	version    mqtt.Version
	stateTopic string
	out        *outbound
	in         inbound
	// greeted is set once the other broker has answered all that the bridge sends before its first stored message.
	greeted bool
	// postponed is how many stored messages are to cross before the bridge subscribes again, or 0; see resubscribe.go.
	postponed int64
}

func newLink(b *Driver, a *connector.Attempt, remote *mqttclient.Client, stateTopic string) *link {
	l := &link{bridge: b, attempt: a, remote: remote, version: remote.Version(), stateTopic: stateTopic}
	l.out, l.in = newOutbound(l), inbound{link: l, routes: mappingsFor(b.config.Routes, In)}
	return l
}

// run passes messages until the connection or the session ends, and returns the cause. It calls onUp once the link works.
func (l *link) run(ctx context.Context, onUp func()) error {
	defer l.remote.Close()
	group, ctx := errgroup.WithContext(ctx)
	// Without a DISCONNECT, the other broker publishes the will on the state topic.
	defer context.AfterFunc(ctx, l.remote.Abort)()
	group.Go(func() error { return l.out.run(ctx) })
	group.Go(func() error {
		if err := l.greet(ctx); err != nil {
			return err
		}
		l.greeted = true
		onUp()
		l.out.open()
		if err := l.subscribeAfterBacklog(ctx); err != nil {
			return err
		}
		return l.in.receiveUntil(ctx, func() bool { return false })
	})
	err := group.Wait()
	l.remote.Abort()
	l.bridge.suspect.update(l.out, err)
	return err
}

// worked reports whether the address is worth trying first again. Call it after run.
func (l *link) worked() bool {
	return l.greeted && (l.out.acknowledged > 0 || len(l.out.inflight) == 0)
}

// savedState is what a bridge stores in its consumer's session. It is a stored format, so no field may be renamed.
type savedState struct {
	// Subscribed has the filters that the other broker's session may have.
	Subscribed []string `json:"subscribed"`
}

// greet brings the session at the other broker in line with the routes, and publishes the bridge's state there. Messages from
// that broker are handled meanwhile.
func (l *link) greet(ctx context.Context) error {
	session := l.attempt.Session
	var saved savedState
	_ = json.Unmarshal([]byte(session.State()), &saved) // it is empty before the first connection
	if !l.remote.Connack().SessionPresent {
		if err := l.startAfresh(ctx); err != nil {
			return err
		}
	}
	filters := l.in.routes.filters()
	if slices.Equal(saved.Subscribed, filters) {
		l.postponeSubscribe(ctx)
	}
	if old := slices.DeleteFunc(saved.Subscribed, func(f string) bool { return slices.Contains(filters, f) }); len(old) > 0 {
		if _, err := l.in.request(ctx, &mqtt.Unsubscribe{ID: session.SparePacketID(), Filters: old}); err != nil {
			return err
		}
	}
	if state, _ := json.Marshal(savedState{filters}); string(state) != session.State() {
		if err := session.SaveState(ctx, string(state)); err != nil {
			return err
		}
	}
	if err := l.subscribe(ctx, filters); err != nil {
		return err
	}
	if err := l.out.publishState(); err != nil {
		return err
	}
	// If the other broker closes the connection after its PINGRESP, the cause is a message, and nothing of the greeting.
	answered, err := l.remote.Ping()
	if err != nil {
		return err
	}
	return l.in.receiveUntil(ctx, func() bool { return answered() && l.out.stateID == 0 })
}

// startAfresh is for another broker that has no session for the bridge. It will use its packet ids anew. If it has had a session,
// it has probably lost its retained messages too.
func (l *link) startAfresh(ctx context.Context) error {
	session := l.attempt.Session
	if l.version == mqtt.V31 || session.State() == "" { // MQTT 3.1 never says that a session is present
		return nil
	}
	session.ResendRetained()
	return errors.Join(session.Flush(), session.FreeAllPacketIDs(ctx))
}

func (l *link) subscribe(ctx context.Context, filters []string) error {
	if len(filters) == 0 || l.postponed > 0 {
		return nil
	}
	if l.version != mqtt.V5 && !l.remote.Bridge() {
		l.attempt.Warn(errors.New("the other broker has neither MQTT 5 nor a mode for bridges, so it sends the bridge's own messages back, and clears their retain flag"))
	}
	subscribe := &mqtt.Subscribe{ID: l.attempt.Session.SparePacketID()}
	for _, filter := range filters {
		subscribe.Subscriptions = append(subscribe.Subscriptions, mqtt.Subscription{
			Filter: filter, QoS: l.in.routes.qosOf(filter), NoLocal: true, RetainAsPublished: true, RetainHandling: mqtt.SendRetainedIfNew,
		})
	}
	ack, err := l.in.request(ctx, subscribe)
	if err != nil {
		return err
	}
	if len(ack.Reasons) != len(filters) {
		return fmt.Errorf("the broker answered %d filters with %d codes", len(filters), len(ack.Reasons))
	}
	for i, reason := range ack.Reasons {
		if reason.Failed() {
			return mqttclient.Refusal(fmt.Sprintf("refused the filter %.200q", filters[i]), reason, ack.Properties)
		}
	}
	return nil
}
