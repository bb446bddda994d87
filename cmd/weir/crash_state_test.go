package main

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

// The clients here change one thing at a time until the kill, so each knows all that was
// acknowledged and the one change that is in doubt. Their audits follow the restart.

const (
	keptTopics = 8
	// retainedSeries tells the retained payloads from those of the feeds.
	retainedSeries = -1
)

func passerby(id string) *party { return &party{id: id, version: anyVersion(), clean: true} }

// publishAll publishes an empty message to each topic.
func (s *siege) publishAll(topics ...string) error {
	return s.session(passerby("auditor"), func(c *mqtttest.Client) (err error) {
		for i := 0; i < len(topics) && err == nil; i++ {
			err = exchange(c, c.Message(topics[i], "", 1), "PUBACK *")
		}
		return err
	})
}

// collect completes deliveries, and passes each message to take, until that is content and no PUBREL is due.
func collect(c *mqtttest.Client, take func(*mqtt.Publish) (content bool)) error {
	for content, unreleased := false, 0; !content || unreleased > 0; {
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
		content = take(&p.Publish)
	}
	return nil
}

// leave disconnects, and waits for the close that confirms all that the client has sent.
func leave(c *mqtttest.Client) error {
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

// retainer sets and clears retained messages.
type retainer struct {
	// acknowledged and sent are each topic's payload, which is empty for none.
	acknowledged, sent [keptTopics][]byte
	changes            int
}

func (k *retainer) run(r *round) error {
	return r.session(passerby("retainer"), func(c *mqtttest.Client) error {
		for {
			i, qos := rand.IntN(keptTopics), 1+rand.N[mqtt.QoS](2)
			if k.changes++; rand.IntN(5) == 0 {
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
			if r.acknowledged(answer); qos == 2 {
				if err := exchange(c, &mqtt.Ack{Type: mqtt.PUBREL, ID: 1}, "PUBCOMP 1"); err != nil {
					return err
				}
			}
		}
	})
}

func (k *retainer) audit(s *siege) error {
	found := map[string][]byte{}
	err := s.session(passerby("reader"), func(c *mqtttest.Client) error {
		if err := errors.Join(exchange(c, subscription("r/#", 1), "SUBACK 0x01"), s.publishAll("r/end")); err != nil {
			return err
		}
		return collect(c, func(p *mqtt.Publish) bool {
			found[string(p.Topic)] = p.Payload
			return !p.Retain
		})
	})
	for i := 0; i < keptTopics && err == nil; i++ {
		got := found[fmt.Sprint("r/", i)]
		if !bytes.Equal(got, k.acknowledged[i]) && !bytes.Equal(got, k.sent[i]) {
			err = fmt.Errorf("%w: r/%d was set to %.12q, and has %.12q", errLost, i, k.acknowledged[i], got)
		}
		k.acknowledged[i], k.sent[i] = got, got
	}
	return err
}

// switcher subscribes and unsubscribes in a persistent session.
type switcher struct {
	party
	// acknowledged and sent are whether it is subscribed to each topic.
	acknowledged, sent [keptTopics]bool
	changes            int
}

func (w *switcher) enrol(s *siege) error {
	w.party = party{id: "switcher", version: mqtt.V311}
	return s.session(&w.party, func(c *mqtttest.Client) error { return exchange(c, subscription("s/end", 1), "SUBACK 0x01") })
}

func (w *switcher) run(r *round) error {
	return r.session(&w.party, func(c *mqtttest.Client) error {
		for ; ; w.changes++ {
			i := rand.IntN(keptTopics)
			filter := fmt.Sprint("s/", i)
			packet, kind, answer := mqtttest.Appender(subscription(filter, 1)), mqtt.SUBACK, "SUBACK 0x01"
			if w.sent[i] = !w.sent[i]; !w.sent[i] {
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

// audit publishes to every topic while the session is offline, and sees what was kept for it.
func (w *switcher) audit(s *siege) error {
	var topics []string
	for i := range keptTopics {
		topics = append(topics, fmt.Sprint("s/", i))
	}
	if err := s.publishAll(append(topics, "s/end")...); err != nil {
		return err
	}
	heard := map[string]int{}
	err := s.session(&w.party, func(c *mqtttest.Client) error {
		if err := collect(c, func(p *mqtt.Publish) bool { heard[string(p.Topic)]++; return heard["s/end"] > 0 }); err != nil {
			return err
		}
		return leave(c)
	})
	for i := 0; i < keptTopics && err == nil; i++ {
		subscribed := heard[topics[i]] > 0
		if subscribed != w.acknowledged[i] && subscribed != w.sent[i] {
			err = fmt.Errorf("%w: the change of %s to subscribed=%t", errLost, topics[i], w.acknowledged[i])
		}
		w.acknowledged[i], w.sent[i] = subscribed, subscribed
	}
	return err
}

// testator connects under ever new ids with wills, for which an offline heir is subscribed at QoS 2.
type testator struct {
	heir party
	// open has the wills that may still come, and whether each must.
	open            map[string]bool
	made, published int
}

// lingerers is how many clients with wills are connected at a kill.
const lingerers = 3

func (w *testator) enrol(s *siege) error {
	w.heir, w.open = party{id: "heir", version: mqtt.V5}, map[string]bool{}
	return s.session(&w.heir, func(c *mqtttest.Client) error { return exchange(c, subscription("w/#", 2), "SUBACK 0x02") })
}

func (w *testator) run(r *round) error {
	for range lingerers {
		c, _, err := w.arrive(r)
		if err != nil {
			return err
		}
		defer c.Cut()
	}
	for {
		c, id, err := w.arrive(r)
		if err != nil {
			return err
		}
		if rand.IntN(2) == 0 {
			w.open[id] = false
			if err = leave(c); err == nil && !r.ending.Load() { // or it may be the kill that closed it
				delete(w.open, id)
			}
		}
		if c.Cut(); err != nil {
			return err
		}
	}
}

func (w *testator) arrive(r *round) (c *mqtttest.Client, id string, err error) {
	w.made++
	who := party{id: "will" + strconv.Itoa(w.made), version: anyVersion(), clean: rand.IntN(2) == 0}
	if c, err = r.dial(who.version); err != nil {
		return nil, "", err
	}
	err = who.join(c, mqtttest.Will("w/will", who.id, 2, nil))
	if w.open[who.id] = err == nil; err != nil {
		c.Cut()
		return nil, "", err
	}
	r.acknowledged(mqtt.CONNACK)
	return c, who.id, nil
}

func (w *testator) owed() (ids []string) {
	for id, due := range w.open {
		if due {
			ids = append(ids, id)
		}
	}
	return ids
}

func (w *testator) audit(s *siege) error {
	if err := s.publishAll("w/end"); err != nil {
		return err
	}
	var wrong []string
	ended := false
	return s.session(&w.heir, func(c *mqtttest.Client) error {
		err := collect(c, func(p *mqtt.Publish) bool {
			if _, open := w.open[string(p.Payload)]; string(p.Topic) == "w/end" {
				ended = true
			} else if w.published++; !open {
				wrong = append(wrong, string(p.Payload))
			}
			delete(w.open, string(p.Payload))
			return ended && len(w.owed()) == 0
		})
		if err == nil {
			err = leave(c)
		} else if ended && errors.Is(err, os.ErrDeadlineExceeded) {
			err = fmt.Errorf("%w: %s", errLost, strings.Join(w.owed(), " "))
		}
		if wrong != nil {
			err = errors.Join(err, fmt.Errorf("these came twice, or after a DISCONNECT: %s", strings.Join(wrong, " ")))
		}
		return err
	})
}
