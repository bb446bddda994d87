package plugincmd

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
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
	Payload     payload           `json:"payload"`
	PayloadHex  string            `json:"payload_hex"`
	QoS         uint8             `json:"qos"`
	Retain      bool              `json:"retain"`
	Properties  map[string]string `json:"properties"`
	Expect      string            `json:"expect"`

	kind  hook.Kind
	place string
}

// payload is the text of a JSON string, or the source of any other JSON value.
type payload string

func (p *payload) UnmarshalJSON(value []byte) error {
	if value[0] == '"' || string(value) == "null" {
		return json.Unmarshal(value, (*string)(p))
	}
	*p = payload(value)
	return nil
}

// defaultSamples returns the events of a typical connection, and some requests that a plugin might deny. Samples whose
// topic is invalid with this user name are left out, because a broker never calls a plugin for an invalid topic.
func (c *testCommand) defaultSamples() []sample {
	own := cmp.Or(c.Topic, c.User+"/temp")
	return slices.DeleteFunc([]sample{
		{kind: hook.Authenticate, User: new("")},
		{kind: hook.Authenticate, User: &c.User, Password: new("wrong " + c.Password)},
		{kind: hook.Authenticate, Password: &c.Password},
		{kind: hook.EventConnected},
		{kind: hook.AuthorizeSubscribe, Topic: c.User + "/#", QoS: 1},
		{kind: hook.AuthorizeSubscribe, Topic: "#", QoS: 1},
		{kind: hook.EventSubscribed, Topic: c.User + "/#", QoS: 1},
		{kind: publishHooks, Topic: own, Payload: payload(c.Payload), QoS: 1},
		{kind: publishHooks, Topic: c.User + "/raw", Payload: "\x0a\x1b"},
		{kind: publishHooks, Topic: "somebody-else/temp", Payload: payload(c.Payload)},
		{kind: hook.AuthorizeReceive, Topic: own},
		{kind: hook.AuthorizeReceive, Topic: "somebody-else/temp"},
		{kind: hook.EventDropped, Topic: own},
		{kind: hook.EventUnsubscribed, Topic: c.User + "/#"},
		{kind: hook.EventDisconnected},
	}, func(s sample) bool { return s.checkTopic() != nil })
}

// publishHooks are the hooks that the broker calls for a client's PUBLISH.
const publishHooks = hook.AuthorizePublish | hook.Transform

// readSamples reads a file with one JSON object on each line.
func readSamples(path string) (samples []sample, err error) {
	text, err := textfile.Read("events file", path, 64)
	if err != nil {
		return nil, err
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		line = bytes.TrimSpace(line)
		if len(line) == 0 || line[0] == '#' {
			continue
		}
		s := sample{place: textfile.Place(path, i+1)}
		if err = s.decode(line); err == nil {
			err = s.check()
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.place, err)
		}
		samples = append(samples, s)
	}
	if len(samples) == 0 {
		return nil, fmt.Errorf("%s has no events", path)
	}
	return samples, nil
}

func (s *sample) decode(line []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(s)
	switch mismatch, isMismatch := errors.AsType[*json.UnmarshalTypeError](err); {
	case isMismatch && mismatch.Field != "":
		forms := map[reflect.Kind]string{reflect.Uint8: "0, 1 or 2", reflect.Bool: "true or false", reflect.Map: "an object", reflect.String: "a string"}
		return fmt.Errorf("%q needs %s, and has a JSON %s", mismatch.Field, forms[mismatch.Type.Kind()], mismatch.Value)
	case isMismatch:
		err = fmt.Errorf("it is a JSON %s", mismatch.Value)
	case err != nil && strings.Contains(err.Error(), "unknown field"): // package json has no type for this error
		return fmt.Errorf("%w; the fields are %s", err, strings.Join(sampleFields(), ", "))
	case err == nil && decoder.InputOffset() < int64(len(line)):
		err = errors.New("something follows the object")
	case err == nil:
		return s.decodeHex()
	}
	return fmt.Errorf("%w; write one JSON object a line", err)
}

func sampleFields() (names []string) {
	for field := range reflect.TypeFor[sample]().Fields() {
		if field.IsExported() {
			names = append(names, field.Tag.Get("json"))
		}
	}
	return names
}

// decodeHex decodes payload_hex. That field is for binary payloads, since a JSON string holds only UTF-8.
func (s *sample) decodeHex() error {
	binary, err := hex.DecodeString(s.PayloadHex)
	switch {
	case err != nil:
		return errors.New(`"payload_hex" needs two hex digits a byte, as in "0aff"`)
	case len(binary) > 0 && s.Payload != "":
		return errors.New(`give "payload" or "payload_hex", not both`)
	}
	s.Payload += payload(binary)
	return nil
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
	}
	return s.checkTopic()
}

func (s *sample) checkTopic() error {
	switch {
	case s.kind&(hook.AuthorizeSubscribe|hook.EventSubscribed|hook.EventUnsubscribed) != 0:
		return mqtt.CheckFilter(s.Topic)
	case s.kind&(publishHooks|hook.AuthorizeReceive|hook.EventDropped) != 0:
		return mqtt.CheckTopic(s.Topic)
	}
	return nil
}

// continuesLogin reports whether the sample answers a challenge from last, the previous call.
func (s *sample) continuesLogin(last *plugins.Call) bool {
	return s.kind == hook.Authenticate && last != nil && last.Verdict.Decision == hook.Challenged
}

// applyTo returns the client with the sample's changes. A new login starts without attributes.
func (s *sample) applyTo(c hook.Client, last *plugins.Call) hook.Client {
	if s.Client != nil {
		c.ID = *s.Client
	}
	if s.User != nil {
		c.Username = *s.User
	}
	if s.Attributes != nil || s.kind == hook.Authenticate && !s.continuesLogin(last) {
		c.Attributes = pairsOf(s.Attributes)
	}
	c.Address = cmp.Or(s.Address, c.Address)
	c.Listener = cmp.Or(s.Listener, c.Listener)
	c.Certificate = cmp.Or(s.Certificate, c.Certificate)
	return c
}

func pairsOf(m map[string]string) (pairs hook.Pairs) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		pairs.Add(name, m[name])
	}
	return pairs
}

// callPreparer returns a function that fills in a call from the sample, and can be used repeatedly. last is the previous
// call, whose challenge the sample may answer.
func (s *sample) callPreparer(client hook.Client, last *plugins.Call) func(*plugins.Call) {
	template := hook.Call{Kind: s.kind, Client: &client, Access: hook.Access{Topic: s.Topic, QoS: s.QoS}}
	login := hook.Login{CleanStart: true, KeepAlive: 60, Method: s.Method, Data: []byte(s.Data), UserProperties: pairsOf(s.Properties)}
	switch {
	case s.kind == hook.Authenticate:
		if s.continuesLogin(last) {
			login.Password, login.State, login.Expires = last.Login.Password, last.Login.State, last.Login.Expires
		}
		if s.Password != nil {
			login.Password = []byte(*s.Password)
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
		c.Call, c.Verdict = template, hook.Pass()
		if s.kind == hook.Authenticate {
			c.Client, c.Login = new(client), new(login)
		}
	}
}
