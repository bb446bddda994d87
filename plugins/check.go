package plugins

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/weirmq/weir/sdk/go/hook"
)

// The chain does not trust a plugin's results. This file validates them.

func (ch *Chain) checkMessage(m *hook.Message) error {
	p := &m.Properties
	if err := checkTopic("topic", m.Topic); err != nil {
		return err
	}
	if p.ResponseTopic != "" {
		if err := checkTopic("response topic", p.ResponseTopic); err != nil {
			return err
		}
	}
	switch {
	case m.QoS > 2:
		return fmt.Errorf("there is no QoS %d", m.QoS)
	case len(p.CorrelationData) > math.MaxUint16:
		return errors.New("the correlation data is longer than 65,535 bytes")
	case !isText(p.ContentType):
		return notText("content type")
	case slices.ContainsFunc(p.User, notTextPair):
		return notText("name or value of a user property")
	}
	if b := ch.broker.Load(); b != nil {
		return (*b).Vet(m)
	}
	return nil
}

func checkTopic(what, topic string) error {
	switch {
	case topic == "":
		return fmt.Errorf("the %s is empty", what)
	case !isText(topic):
		return notText(what)
	case strings.IndexByte(topic, '+') >= 0 || strings.IndexByte(topic, '#') >= 0:
		return fmt.Errorf("the %s %.100q holds a wildcard", what, topic)
	}
	return nil
}

// isText reports whether s can be an MQTT string.
func isText(s string) bool {
	return len(s) <= math.MaxUint16 && utf8.ValidString(s) && strings.IndexByte(s, 0) < 0
}

func notTextPair(p hook.Pair) bool { return !isText(p.Name) || !isText(p.Value) }

func notText(what string) error {
	return fmt.Errorf("the %s is not UTF-8, holds U+0000, or is longer than 65,535 bytes", what)
}

const maxAttributes = 64 << 10

// pairsSize estimates the memory that pairs take, in bytes.
func pairsSize(pairs hook.Pairs) (n int) {
	for _, p := range pairs {
		n += 32 + len(p.Name) + len(p.Value)
	}
	return n
}

// originalLogin is the client and the login as they were before any authenticator ran.
type originalLogin struct {
	client hook.Client
	login  hook.Login
}

// restoreReadOnly undoes an authenticator's changes to the fields that it is not allowed to change.
func (a *originalLogin) restoreReadOnly(c *Call) {
	client, login := a.client, a.login
	client.Username, client.Attributes = c.Client.Username, c.Client.Attributes
	login.State, login.Reply, login.Expires = c.Login.State, c.Login.Reply, c.Login.Expires
	*c.Client, *c.Login = client, login
}

func checkLogin(c *Call) error {
	client := c.Client
	switch size := pairsSize(client.Attributes); {
	case !isText(client.Username):
		return notText("user name")
	case size > maxAttributes:
		return fmt.Errorf("the attributes take %d bytes; the limit is %d", size, maxAttributes)
	case slices.ContainsFunc(client.Attributes, notTextPair):
		return notText("name or value of an attribute")
	case len(c.Login.Reply) > math.MaxUint16 || len(c.Login.State) > math.MaxUint16:
		return errors.New("the authentication data or state is longer than 65,535 bytes")
	}
	return nil
}
