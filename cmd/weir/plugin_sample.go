package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// sample is one event for weir plugin test. docs/plugins.md describes the fields.
type sample struct {
	Hook        string            `json:"hook"`
	Client      *string           `json:"client"`
	User        *string           `json:"user"`
	Address     string            `json:"address"`
	Listener    string            `json:"listener"`
	Certificate string            `json:"certificate"`
	Attributes  map[string]string `json:"attributes"`
	Password    *string           `json:"password"`
	Method      string            `json:"method"`
	Data        string            `json:"data"`
	Topic       string            `json:"topic"`
	Payload     string            `json:"payload"`
	QoS         uint8             `json:"qos"`
	Retain      bool              `json:"retain"`
	Properties  map[string]string `json:"properties"`
	Expect      string            `json:"expect"`

	kind  hook.Kind
	place string
}

// defaultSamples are a client's day, with some things that it might not be allowed.
func (c *pluginTestCommand) defaultSamples() []sample {
	own := cmp.Or(c.Topic, c.User+"/temp")
	return []sample{
		{kind: hook.Authenticate, User: new("")},
		{kind: hook.Authenticate, User: &c.User, Password: new("wrong " + c.Password)},
		{kind: hook.Authenticate, Password: &c.Password},
		{kind: hook.EventConnected},
		{kind: hook.AuthorizeSubscribe, Topic: c.User + "/#", QoS: 1},
		{kind: hook.AuthorizeSubscribe, Topic: "#", QoS: 1},
		{kind: hook.EventSubscribed, Topic: c.User + "/#", QoS: 1},
		{kind: publishHooks, Topic: own, Payload: c.Payload, QoS: 1},
		{kind: publishHooks, Topic: c.User + "/raw", Payload: "\x0a\x1b"},
		{kind: publishHooks, Topic: "somebody-else/temp", Payload: c.Payload},
		{kind: hook.AuthorizeReceive, Topic: own},
		{kind: hook.AuthorizeReceive, Topic: "somebody-else/temp"},
		{kind: hook.EventDropped, Topic: own},
		{kind: hook.EventUnsubscribed, Topic: c.User + "/#"},
		{kind: hook.EventDisconnected},
	}
}

// publishHooks are the hooks that a client's message passes.
const publishHooks = hook.AuthorizePublish | hook.Transform

// readSamples reads one JSON object a line.
func readSamples(path string) (samples []sample, err error) {
	text, err := textfile.Read("events file", path, 64)
	if err != nil {
		return nil, err
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if line = bytes.TrimSpace(line); len(line) == 0 || line[0] == '#' {
			continue
		}
		s := sample{place: textfile.Place(path, i+1)}
		decoder := json.NewDecoder(bytes.NewReader(line))
		decoder.DisallowUnknownFields()
		if err = decoder.Decode(&s); err != nil || decoder.InputOffset() < int64(len(line)) {
			return nil, fmt.Errorf("%s: %w; write one JSON object a line", s.place, cmp.Or(err, errors.New("something follows the object")))
		}
		if err := s.check(); err != nil {
			return nil, fmt.Errorf("%s: %w", s.place, err)
		}
		samples = append(samples, s)
	}
	if len(samples) == 0 {
		return nil, fmt.Errorf("%s has no events", path)
	}
	return samples, nil
}

func (s *sample) check() error {
	for kind := hook.Authenticate; kind <= hook.EventDropped; kind <<= 1 {
		if kind.String() == s.Hook {
			s.kind = kind
		}
	}
	if s.kind == hook.AuthorizePublish {
		s.kind = publishHooks
	}
	switch {
	case s.kind == 0:
		return fmt.Errorf("the hook %q is not one of: %v", s.Hook, hook.EventDropped<<1-1)
	case s.QoS > 2:
		return fmt.Errorf("there is no QoS %d", s.QoS)
	case s.Expect != "" && !slices.Contains(outcomes, s.Expect):
		return fmt.Errorf("%q cannot be expected; write one of: %s", s.Expect, strings.Join(outcomes, ", "))
	case s.kind&(hook.AuthorizeSubscribe|hook.EventSubscribed|hook.EventUnsubscribed) != 0:
		return mqtt.CheckFilter(s.Topic)
	case s.kind&(publishHooks|hook.AuthorizeReceive|hook.EventDropped) != 0:
		return mqtt.CheckTopic(s.Topic)
	}
	return nil
}

// dress changes the client as the sample says.
func (s *sample) dress(c hook.Client) hook.Client {
	if s.Client != nil {
		c.ID = *s.Client
	}
	if s.User != nil {
		c.Username = *s.User
	}
	if s.Attributes != nil || s.kind == hook.Authenticate {
		c.Attributes = pairsOf(s.Attributes)
	}
	c.Address, c.Listener, c.Certificate = cmp.Or(s.Address, c.Address), cmp.Or(s.Listener, c.Listener), cmp.Or(s.Certificate, c.Certificate)
	return c
}

func pairsOf(m map[string]string) (pairs hook.Pairs) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		pairs.Add(name, m[name])
	}
	return pairs
}

// question returns a function that makes a call the sample's, as often as it is needed. last is
// the call before, whose challenge the sample may answer.
func (s *sample) question(client hook.Client, last *plugins.Call) func(*plugins.Call) {
	template := hook.Call{Kind: s.kind, Client: &client, Access: hook.Access{Topic: s.Topic, QoS: s.QoS}}
	login := hook.Login{CleanStart: true, KeepAlive: 60, Method: s.Method, Data: []byte(s.Data), UserProperties: pairsOf(s.Properties)}
	switch {
	case s.kind == hook.Authenticate:
		if s.Password != nil {
			login.Password = []byte(*s.Password)
		}
		if last != nil && last.Verdict.Decision == hook.Challenged {
			login.State = last.Login.State
		}
	case s.kind == hook.AuthorizeSubscribe:
		template.Access.Group, template.Access.Topic, _ = mqtt.SplitShared(s.Topic)
	case s.kind&hook.Events != 0:
		template.Event = &hook.Event{Time: time.Now(), Topic: s.Topic, QoS: s.QoS}
		template.Event.Cause = map[hook.Kind]string{hook.EventDisconnected: "the client disconnected", hook.EventDropped: "output_shed"}[s.kind]
	case s.kind&publishHooks != 0:
		template.Access.Retain, template.Access.Size = s.Retain, len(s.Payload)
		template.Message = hook.Message{Topic: s.Topic, Payload: []byte(s.Payload), QoS: s.QoS, Retain: s.Retain}
		template.Message.Properties.User = login.UserProperties
	}
	return func(c *plugins.Call) {
		if c.Call, c.Verdict = template, hook.Pass(); s.kind == hook.Authenticate {
			c.Client, c.Login = new(client), new(login)
		}
	}
}
