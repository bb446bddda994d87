package mqtttest

import (
	"math"

	"github.com/weirmq/weir/core/mqtt"
)

// Option changes a CONNECT.
type Option func(*mqtt.Connect)

// NewConnect builds a CONNECT: MQTT 5, a clean start and no keep alive, unless options, which
// apply in order, say otherwise.
func NewConnect(id string, options ...Option) *mqtt.Connect {
	p := &mqtt.Connect{Version: mqtt.V5, ClientID: id, CleanStart: true}
	for _, option := range options {
		option(p)
	}
	return p
}

// Version sets the protocol version.
func Version(v mqtt.Version) Option { return func(p *mqtt.Connect) { p.Version = v } }

// Persistent resumes or starts a session that never expires.
func Persistent(p *mqtt.Connect) { Expiry(math.MaxUint32)(p) }

// Expiry resumes or starts a session with a Session Expiry Interval.
func Expiry(seconds uint32) Option {
	return func(p *mqtt.Connect) {
		p.CleanStart, p.Properties = false, p.Properties.AddInt(mqtt.SessionExpiry, seconds)
	}
}

// CleanStart discards any earlier session.
func CleanStart(p *mqtt.Connect) { p.CleanStart = true }

// Bridge sets the top bit of the protocol level, as the bridge of another broker does.
func Bridge(p *mqtt.Connect) { p.Bridge = true }

// KeepAlive sets the keep alive.
func KeepAlive(seconds uint16) Option { return func(p *mqtt.Connect) { p.KeepAlive = seconds } }

// With adds an integer property.
func With(id mqtt.PropertyID, v uint32) Option {
	return func(p *mqtt.Connect) { p.Properties = p.Properties.AddInt(id, v) }
}

// Will sets a will.
func Will(topic, payload string, qos mqtt.QoS, props mqtt.Properties) Option {
	return func(p *mqtt.Connect) {
		p.Will = &mqtt.Will{Topic: []byte(topic), Payload: []byte(payload), QoS: qos, Properties: props}
	}
}

// RetainWill makes the will a retained one.
func RetainWill(p *mqtt.Connect) { p.Will.Retain = true }

// Int returns a list of one integer property.
func Int(id mqtt.PropertyID, v uint32) mqtt.Properties { return mqtt.Properties{}.AddInt(id, v) }

// User sets the user name and the password.
func User(name, password string) Option {
	return func(p *mqtt.Connect) { p.Username, p.Password = []byte(name), []byte(password) }
}

// Method sets the Authentication Method and Data.
func Method(method, data string) Option {
	return func(p *mqtt.Connect) { p.Properties = append(p.Properties, authProperties(method, data)...) }
}

// Auth builds an AUTH.
func Auth(reason mqtt.Reason, method, data string) Raw {
	return (&mqtt.Auth{Reason: reason, Properties: authProperties(method, data)}).Append(nil)
}

func authProperties(method, data string) mqtt.Properties {
	return mqtt.Properties{}.AddString(mqtt.AuthMethod, method).AddString(mqtt.AuthData, data)
}
