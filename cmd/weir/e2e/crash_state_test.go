package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Each checker in this file changes one thing at a time until the broker is killed. So it knows all the changes that were
// acknowledged, and the one change that is in doubt. Its verify method runs after the restart.

const (
	checkedTopics = 8
	// retainedSeries is the series of the retained payloads, which differs from that of every feed.
	retainedSeries = -1
)

func cleanIdentity(id string) *identity { return &identity{id: id, version: anyVersion(), clean: true} }

// publishAll publishes an empty message to each topic.
func (s *crashTest) publishAll(topics ...string) error {
	return s.withConnection(cleanIdentity("verifier"), func(c *mqtttest.Client) (err error) {
		for i := 0; i < len(topics) && err == nil; i++ {
			err = exchange(c, c.Message(topics[i], "", 1), "PUBACK *")
		}
		return err
	})
}

// collect acknowledges each message and passes it to take, until take returns true and no PUBREL is outstanding.
func collect(c *mqtttest.Client, take func(*mqtt.Publish) (done bool)) error {
	for done, unreleased := false, 0; !done || unreleased > 0; {
		p, err := nextPacket(c)
		switch {
		case err != nil:
			return err
		case p.Type == mqtt.PUBREL:
			unreleased--
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: p.ID})
			continue
		case p.Type != mqtt.PUBLISH:
			return errors.New("got " + p.Text)
		case p.Publish.QoS == 2:
			unreleased++
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBREC, ID: p.ID})
		default:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID})
		}
		done = take(&p.Publish)
	}
	return nil
}

// disconnect sends a DISCONNECT, and waits for the broker to close the connection. The close confirms all that the client
// has sent.
func disconnect(c *mqtttest.Client) error {
	_ = c.TrySend(&mqtt.Disconnect{})
	p, err := nextPacket(c)
	switch {
	case err == nil:
		return fmt.Errorf("got %s after its DISCONNECT", p.Text)
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}

// retainedChecker sets and clears retained messages.
type retainedChecker struct {
	// acknowledged and sent have the last payload of each topic that was acknowledged, and that was sent. An empty
	// payload clears the topic.
	acknowledged, sent [checkedTopics][]byte
	changes            int
}

func (k *retainedChecker) run(r *round) error {
	return r.withConnection(cleanIdentity("retainer"), func(c *mqtttest.Client) error {
		for {
			i, qos := rand.IntN(checkedTopics), 1+rand.N[mqtt.QoS](2)
			k.changes++
			if rand.IntN(5) == 0 {
				k.sent[i] = nil
			} else {
				k.sent[i] = numberedPayload(retainedSeries, k.changes)
			}
			answer := map[mqtt.QoS]mqtt.Type{1: mqtt.PUBACK, 2: mqtt.PUBREC}[qos]
			p := &mqtt.Publish{Topic: fmt.Append(nil, "r/", i), Payload: k.sent[i], QoS: qos, ID: 1, Retain: true}
			if err := exchange(c, p, answer.String()+" 1"); err != nil {
				return err
			}
			k.acknowledged[i] = k.sent[i]
			r.acknowledged(answer)
			if qos == 2 {
				if err := exchange(c, &mqtt.Ack{Type: mqtt.PUBREL, ID: 1}, "PUBCOMP 1"); err != nil {
					return err
				}
			}
		}
	})
}

func (k *retainedChecker) verify(s *crashTest) error {
	found := map[string][]byte{}
	err := s.withConnection(cleanIdentity("reader"), func(c *mqtttest.Client) error {
		if err := errors.Join(exchange(c, subscribePacket("r/#", 1), "SUBACK 0x01"), s.publishAll("r/end")); err != nil {
			return err
		}
		return collect(c, func(p *mqtt.Publish) bool {
			found[string(p.Topic)] = p.Payload
			return !p.Retain
		})
	})
	for i := 0; i < checkedTopics && err == nil; i++ {
		got := found[fmt.Sprint("r/", i)]
		if !bytes.Equal(got, k.acknowledged[i]) && !bytes.Equal(got, k.sent[i]) {
			err = fmt.Errorf("%w: r/%d was set to %.12q, and has %.12q", errLost, i, k.acknowledged[i], got)
		}
		k.acknowledged[i], k.sent[i] = got, got
	}
	return err
}

// subscriptionChecker subscribes and unsubscribes in a persistent session.
type subscriptionChecker struct {
	identity
	// acknowledged and sent say whether the client is subscribed to each topic, after the last change that was
	// acknowledged, and that was sent.
	acknowledged, sent [checkedTopics]bool
	changes            int
}

func (w *subscriptionChecker) setUp(s *crashTest) error {
	w.identity = identity{id: "subscriptions", version: mqtt.V311}
	return s.withConnection(&w.identity, func(c *mqtttest.Client) error { return exchange(c, subscribePacket("s/end", 1), "SUBACK 0x01") })
}

func (w *subscriptionChecker) run(r *round) error {
	return r.withConnection(&w.identity, func(c *mqtttest.Client) error {
		for ; ; w.changes++ {
			i := rand.IntN(checkedTopics)
			filter := fmt.Sprint("s/", i)
			packet, kind, answer := mqtttest.Appender(subscribePacket(filter, 1)), mqtt.SUBACK, "SUBACK 0x01"
			w.sent[i] = !w.sent[i]
			if !w.sent[i] {
				packet, kind, answer = &mqtt.Unsubscribe{ID: 1, Filters: []string{filter}}, mqtt.UNSUBACK, "UNSUBACK"
			}
			if err := exchange(c, packet, answer); err != nil {
				return err
			}
			w.acknowledged[i] = w.sent[i]
			r.acknowledged(kind)
		}
	})
}

// verify publishes to every topic while the session is offline, and finds the subscriptions from the messages that were
// queued.
func (w *subscriptionChecker) verify(s *crashTest) error {
	var topics []string
	for i := range checkedTopics {
		topics = append(topics, fmt.Sprint("s/", i))
	}
	if err := s.publishAll(append(topics, "s/end")...); err != nil {
		return err
	}
	received := map[string]int{}
	err := s.withConnection(&w.identity, func(c *mqtttest.Client) error {
		if err := collect(c, func(p *mqtt.Publish) bool { received[string(p.Topic)]++; return received["s/end"] > 0 }); err != nil {
			return err
		}
		return disconnect(c)
	})
	for i := 0; i < checkedTopics && err == nil; i++ {
		subscribed := received[topics[i]] > 0
		if subscribed != w.acknowledged[i] && subscribed != w.sent[i] {
			err = fmt.Errorf("%w: the change of %s to subscribed=%t", errLost, topics[i], w.acknowledged[i])
		}
		w.acknowledged[i], w.sent[i] = subscribed, subscribed
	}
	return err
}

// willChecker connects clients with wills, each under a new client id. An offline session is subscribed to the wills at
// QoS 2.
type willChecker struct {
	subscriber identity
	// open has the client ids whose will may still be published. The value is true if the will must be published.
	open            map[string]bool
	made, published int
}

// willsAtKill is how many clients with wills are connected at a kill.
const willsAtKill = 3

func (w *willChecker) setUp(s *crashTest) error {
	w.subscriber, w.open = identity{id: "will-subscriber", version: mqtt.V5}, map[string]bool{}
	return s.withConnection(&w.subscriber, func(c *mqtttest.Client) error { return exchange(c, subscribePacket("w/#", 2), "SUBACK 0x02") })
}

func (w *willChecker) run(r *round) error {
	for range willsAtKill {
		c, _, err := w.connectWithWill(r)
		if err != nil {
			return err
		}
		defer c.Cut()
	}
	for {
		c, id, err := w.connectWithWill(r)
		if err != nil {
			return err
		}
		if rand.IntN(2) == 0 {
			w.open[id] = false
			if err = disconnect(c); err == nil && !r.ending.Load() { // after a kill, the close confirms nothing
				delete(w.open, id)
			}
		}
		c.Cut()
		if err != nil {
			return err
		}
	}
}

func (w *willChecker) connectWithWill(r *round) (c *mqtttest.Client, id string, err error) {
	w.made++
	who := identity{id: "will" + strconv.Itoa(w.made), version: anyVersion(), clean: rand.IntN(2) == 0}
	if c, err = r.dial(who.version); err != nil {
		return nil, "", err
	}
	err = who.connect(c, mqtttest.Will("w/will", who.id, 2, nil))
	w.open[who.id] = err == nil
	if err != nil {
		c.Cut()
		return nil, "", err
	}
	r.acknowledged(mqtt.CONNACK)
	return c, who.id, nil
}

func (w *willChecker) due() (ids []string) {
	for id, due := range w.open {
		if due {
			ids = append(ids, id)
		}
	}
	return ids
}

func (w *willChecker) verify(s *crashTest) error {
	if err := s.publishAll("w/end"); err != nil {
		return err
	}
	var wrong []string
	ended := false
	return s.withConnection(&w.subscriber, func(c *mqtttest.Client) error {
		err := collect(c, func(p *mqtt.Publish) bool {
			if string(p.Topic) == "w/end" {
				ended = true
			} else {
				w.published++
				if _, open := w.open[string(p.Payload)]; !open {
					wrong = append(wrong, string(p.Payload))
				}
			}
			delete(w.open, string(p.Payload))
			return ended && len(w.due()) == 0
		})
		if err == nil {
			err = disconnect(c)
		} else if ended && errors.Is(err, os.ErrDeadlineExceeded) {
			err = fmt.Errorf("%w: %s", errLost, strings.Join(w.due(), " "))
		}
		if wrong != nil {
			err = errors.Join(err, fmt.Errorf("these came twice, or after a DISCONNECT: %s", strings.Join(wrong, " ")))
		}
		return err
	})
}
