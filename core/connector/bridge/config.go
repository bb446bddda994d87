// Package bridge connects a broker to another MQTT broker, as a client of that one.
//
// A bridge has a persistent session at each end, and passes the packets of one session on to the other with the same packet ids.
// So a message is acknowledged at one end only when the other has it, and QoS 2 is exactly once through a crash of either broker.
package bridge

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
)

// Config configures a bridge. Only URLs and Routes are required.
type Config struct {
	// URLs are the addresses of the other broker, which are tried in turn: tcp://, tls://, ws://, wss:// or unix://.
	URLs []string
	// TLS is for the tls:// and wss:// addresses. If it is nil, the system's authorities are trusted.
	TLS *tls.Config
	// ClientID is the bridge's client id at the other broker. If it is empty, the bridge takes its name and a random text, which
	// is stored with its backlog.
	ClientID           string
	Username, Password string
	// KeepAlive is 0 for 30 seconds.
	KeepAlive time.Duration
	// Version is 0 for MQTT 5, or 3.1.1 if the other broker refuses that.
	Version mqtt.Version
	// MaxInflight limits the unacknowledged messages to the other broker. Its Receive Maximum applies too. 0 means 8,192 in
	// MQTT 5. Older versions cannot announce a limit, so there 0 means 256, or 10 if a route sends at QoS 2.
	MaxInflight int
	// StateTopic gets a retained "1" at both brokers while the bridge is connected, and otherwise "0". If it is empty, it is
	// $SYS/broker/connection/CLIENT_ID/state. NoStateTopic turns it off.
	StateTopic   string
	NoStateTopic bool
	// Routes say which messages cross. A message takes the first route that matches it.
	Routes []Route
}

// Driver runs a bridge. It implements [connector.Driver].
type Driver struct {
	config    Config
	addresses []dial.Address
	name      string

	// The remaining fields are kept from one connection to the next.

	// nextAddress is the index of the address to try first.
	nextAddress int
	// suspect changes only between two connections, so a link reads it without a lock.
	suspect suspect
	// refusal is set if the last connection has ended because this broker had no room for an incoming message.
	refusal error
	// localState is the last value that this broker's state topic was given, or "".
	localState string
}

// New checks a configuration. An error is a [*core.SettingError].
func New(config Config) (*Driver, error) {
	config.KeepAlive, config.Routes = cmp.Or(config.KeepAlive, 30*time.Second), slices.Clone(config.Routes)
	b := &Driver{config: config}
	for i, url := range config.URLs {
		address, err := dial.ParseAddress(url, false)
		switch {
		case err != nil && strings.Contains(url, "@"):
			return nil, wrong("URLs", "must have no user name or password; those have settings of their own")
		case err != nil: // its text would quote the URL, whose query may have a token
			return nil, wrong("URLs", "address %d is not a tcp://, tls://, ws://, wss:// or unix:// URL such as tls://hub.example:8883", i+1)
		case config.TLS != nil && !address.TLS():
			return nil, wrong("URLs", "%v does not use TLS, but there are settings for TLS; write tls:// or wss://", address)
		}
		b.addresses = append(b.addresses, address)
	}
	if err := config.check(); err != nil {
		return nil, err
	}
	return b, nil
}

func wrong(field, format string, args ...any) error {
	return &core.SettingError{Field: field, Problem: fmt.Sprintf(format, args...)}
}

func isText(s string) bool {
	return len(s) <= math.MaxUint16 && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

func (c *Config) check() error {
	const notText = "must be UTF-8 without a NUL, and at most 65,535 bytes"
	switch {
	case len(c.URLs) == 0:
		return wrong("URLs", "name at least one address")
	case !isText(c.ClientID):
		return wrong("ClientID", notText)
	case !isText(c.Username):
		return wrong("Username", notText)
	case len(c.Password) > math.MaxUint16:
		return wrong("Password", "must be at most 65,535 bytes")
	case c.KeepAlive < time.Second || c.KeepAlive > math.MaxUint16*time.Second:
		return wrong("KeepAlive", "must be from 1 to 65,535 seconds")
	case c.Version != 0 && (c.Version < mqtt.V31 || c.Version > mqtt.V5):
		return wrong("Version", "must be MQTT 3.1, 3.1.1 or 5")
	case c.MaxInflight < 0 || c.MaxInflight > math.MaxInt16:
		return wrong("MaxInflight", "must be at most 32,767")
	case c.StateTopic != "" && mqtt.CheckTopic(c.StateTopic) != nil:
		return wrong("StateTopic", "%s", problem(mqtt.CheckTopic(c.StateTopic)))
	case c.StateTopic == "" && !c.NoStateTopic && mqtt.CheckTopic(c.stateTopic(c.ClientID)) != nil:
		return wrong("ClientID", "cannot be a part of the state topic; name another topic, or turn it off")
	case len(c.Routes) == 0:
		return wrong("Routes", "a bridge needs at least one route")
	}
	for i := range c.Routes {
		if err := c.Routes[i].Check(); err != nil {
			return wrong("Routes", "route %d: %v", i+1, err)
		}
	}
	return nil
}

// Configure implements connector.Driver.
func (b *Driver) Configure(config *core.ConsumerConfig) {
	var targets []string
	for _, address := range b.addresses {
		targets = append(targets, address.String())
	}
	b.name, config.Kind, config.Target = config.Name, "bridge", strings.Join(targets, ", ")
	config.Filters, config.Retained, config.TwoPhase = nil, true, true
	for _, r := range b.config.Routes {
		if r.Direction&Out != 0 {
			config.Filters = append(config.Filters, r.LocalPrefix+r.Filter)
		}
	}
}
