package bridge

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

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
	// sendsOnly is set if the link leaves incoming messages with the other broker; see sendingTime.
	sendsOnly bool
	// greeted is set once the other broker has answered all that the bridge sends before its first stored message.
	greeted bool
	// postponed is how many stored messages are to cross before the bridge subscribes again, or 0; see resubscribe.go.
	postponed int64
}

func newLink(b *Driver, a *connector.Attempt, remote *mqttclient.Client, stateTopic string) *link {
	l := &link{bridge: b, attempt: a, remote: remote, version: remote.Version(), stateTopic: stateTopic}
	l.out, l.in = newOutbound(l), inbound{link: l, routes: mappingsFor(b.config.Routes, In)}
	l.sendsOnly = b.refusal != nil && len(l.out.routes) > 0
	return l
}

// An incoming message for which this broker has no room ends the link, and would end the next before that had sent anything. Two
// bridges that feed each other's backlogs would then be stuck for ever. So every other link only sends, for sendingTime.
const sendingTime = 3 * time.Second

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
		l.out.open()
		if l.sendsOnly {
			limited, cancel := context.WithTimeoutCause(ctx, sendingTime, l.bridge.refusal)
			defer cancel()
			return l.in.receiveUntil(limited, func() bool { return false })
		}
		onUp()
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
	// Prefixes has the local and the remote prefix for each filter of the routes that send.
	Prefixes map[string][2]string `json:"prefixes,omitempty"`
}

func (l *link) currentState() savedState {
	state := savedState{Subscribed: l.in.routes.filters(), Prefixes: map[string][2]string{}}
	for _, m := range slices.Backward(l.out.routes) {
		state.Prefixes[m.filter] = [2]string{m.remove, m.prefix}
	}
	return state
}

// renames reports whether messages get other topics at the other broker than they got under an earlier state.
func (s *savedState) renames(earlier *savedState) bool {
	for filter, prefixes := range earlier.Prefixes {
		if now, kept := s.Prefixes[filter]; kept && now != prefixes {
			return true
		}
	}
	return false
}

// greet brings the session at the other broker in line with the routes, and publishes the bridge's state there. Messages from
// that broker are handled meanwhile.
func (l *link) greet(ctx context.Context) error {
	session := l.attempt.Session
	var saved savedState
	_ = json.Unmarshal([]byte(session.State()), &saved) // it is empty before the first connection
	current := l.currentState()
	// MQTT 3.1 never says that a session is present.
	sessionLost := !l.remote.Connack().SessionPresent && l.version != mqtt.V31 && session.State() != ""
	if sessionLost { // the other broker will use its packet ids anew
		if err := session.FreeAllPacketIDs(ctx); err != nil {
			return err
		}
	}
	if sessionLost || current.renames(&saved) { // a broker that has lost a session has probably lost its retained messages too
		session.ResendRetained()
		if err := session.Flush(); err != nil {
			return err
		}
	}
	filters := current.Subscribed
	if slices.Equal(saved.Subscribed, filters) {
		l.postponeSubscribe(ctx)
	}
	if old := slices.DeleteFunc(slices.Clone(saved.Subscribed), func(f string) bool { return slices.Contains(filters, f) }); len(old) > 0 {
		if _, err := l.in.request(ctx, &mqtt.Unsubscribe{ID: session.SparePacketID(), Filters: old}); err != nil {
			return err
		}
	}
	if state, _ := json.Marshal(current); string(state) != session.State() {
		if err := session.SaveState(ctx, string(state)); err != nil {
			return err
		}
	}
	if err := l.subscribe(ctx, saved.Subscribed); err != nil {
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

// subscribe subscribes to the filters of the routes that receive. A filter that is not among known asks for the retained messages
// even if the other broker's session has it, since that session may be from before this broker's data folder.
func (l *link) subscribe(ctx context.Context, known []string) error {
	filters := l.in.routes.filters()
	if len(filters) == 0 || l.postponed > 0 {
		return nil
	}
	if l.version != mqtt.V5 && !l.remote.Bridge() {
		l.attempt.Warn(errors.New("the other broker has neither MQTT 5 nor a mode for bridges, so it sends the bridge's own messages back, and clears their retain flag"))
	}
	subscribe := &mqtt.Subscribe{ID: l.attempt.Session.SparePacketID()}
	for _, filter := range filters {
		sub := mqtt.Subscription{Filter: filter, QoS: l.in.routes.qosOf(filter), NoLocal: true, RetainAsPublished: true}
		if slices.Contains(known, filter) {
			sub.RetainHandling = mqtt.SendRetainedIfNew
		}
		subscribe.Subscriptions = append(subscribe.Subscriptions, sub)
	}
	ack, err := l.in.request(ctx, subscribe)
	if err != nil {
		return err
	}
	return mqttclient.CheckSuback(ack, subscribe.Subscriptions)
}
