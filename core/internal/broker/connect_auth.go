package broker

import (
	"bytes"
	"fmt"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// credentials is what a connection has to remember of its authentication. Most have none.
type credentials struct {
	expiresAt store.Time
	// login has the Method, and what else later rounds show again of the CONNECT.
	login hook.Login
	// challenge is the call whose answer the client owes.
	challenge *plugins.Call
	rounds    uint8
}

// maxRounds bounds the challenges of one authentication.
const maxRounds = 16

func (c *conn) expiresAt() store.Time {
	if k := c.readExtra().credentials; k != nil {
		return k.expiresAt
	}
	return store.Never
}

// beginAuth shows a CONNECT to the hooks.
func (c *conn) beginAuth(p *mqtt.Connect) {
	h := c.connect
	if h.profile == nil {
		h.profile = c.newProfile(h.id, h.username)
	}
	c.phase = authenticating
	method, enhanced := p.Properties.Get(mqtt.AuthMethod)
	if !enhanced && !c.hooked(hook.Authenticate) {
		c.runWillHooks()
		return
	}
	terms := hook.Login{CleanStart: h.cleanStart, KeepAlive: h.keepAlive, SessionExpiry: h.expiry, Method: string(method.Value)}
	if enhanced {
		c.ensureExtra().credentials = &credentials{expiresAt: store.Never, login: terms}
	}
	terms.Password = bytes.Clone(p.Password)
	c.authenticate(&plugins.Call{Call: hook.Call{Client: h.profile, Login: &terms}}, p.Properties)
}

func (c *conn) onAuth(h mqtt.Header, packet []byte) error {
	var p mqtt.Auth
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	k := c.readExtra().credentials
	switch method, _ := p.Properties.Get(mqtt.AuthMethod); {
	case k == nil || k.login.Method == "": // [MQTT-4.12.0-7]
		return protocolError("AUTH came, but the CONNECT named no authentication method")
	case string(method.Value) != k.login.Method: // [MQTT-4.12.0-5], [MQTT-4.12.1-1]
		return protocolError("AUTH names another authentication method than the CONNECT")
	case k.challenge != nil && p.Reason == mqtt.ContinueAuthentication: // [MQTT-4.12.0-3]
		call := k.challenge
		k.challenge = nil
		c.authenticate(call, p.Properties)
	case k.challenge == nil && p.Reason == mqtt.ReAuthenticate:
		who, login := *c.profile(), k.login
		who.Attributes, login.Reauthentication, k.rounds = nil, true, 0
		c.authenticate(&plugins.Call{Call: hook.Call{Client: &who, Login: &login}}, p.Properties)
	default:
		return protocolError(fmt.Sprintf("AUTH with %v came out of turn", p.Reason))
	}
	return nil
}

// authenticate runs one round, on the properties of a CONNECT or an AUTH.
func (c *conn) authenticate(call *plugins.Call, props mqtt.Properties) {
	l := call.Login
	call.Kind, l.Data, l.Reply, l.UserProperties = hook.Authenticate, nil, nil, nil
	for p := range props.All() {
		switch p.ID {
		case mqtt.AuthData:
			l.Data = bytes.Clone(p.Value)
		case mqtt.UserProperty:
			l.UserProperties = append(l.UserProperties, hook.Pair{Name: string(p.Name), Value: string(p.Value)})
		}
	}
	anonymous := call.Client.Username == ""
	c.callHooks(call, func() {
		c.applyAuthPolicy(call, anonymous)
		switch call.Verdict.Decision {
		case hook.Allowed:
			c.onAuthOK(call)
		case hook.Challenged:
			c.extra.credentials.challenge = call
			c.extra.credentials.rounds++
			c.sendAuth(mqtt.ContinueAuthentication, l)
		default:
			c.onAuthFailed(call)
		}
	})
}

// applyAuthPolicy adds the broker's own rules to the hooks' verdict.
func (c *conn) applyAuthPolicy(call *plugins.Call, anonymous bool) {
	l, v := call.Login, &call.Verdict
	switch passed, allowed := v.Decision == hook.Passed, v.Decision == hook.Allowed; {
	case passed && l.Method != "": // [MQTT-4.12.0-1]
		*v = hook.Deny("no plugin accepts the authentication method").WithCode(uint8(mqtt.BadAuthenticationMethod))
	case passed && c.connect != nil && c.connect.usernameFromCertificate:
		*v = hook.Allow()
	case passed && (!anonymous || call.Client.Username != ""): // to the client, the same as a wrong password
		*v = hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials).WithNote("no authenticator knows the user")
	case passed && !c.w.b.policy.AllowAnonymous:
		*v = hook.Deny("anonymous clients are not allowed")
	case passed:
		*v = hook.Allow()
	case allowed && !l.Expires.IsZero() && expiryOf(l) <= c.w.now.wall:
		*v = hook.Deny("the credentials have expired")
	case allowed && l.Reauthentication && call.Client.Username != c.profile().Username:
		*v = hook.Deny("a re-authentication cannot change the user")
	case v.Decision == hook.Challenged && c.extra.credentials.rounds == maxRounds:
		*v = hook.Deny(fmt.Sprintf("the authentication took more than %d rounds", maxRounds))
	}
}

func expiryOf(l *hook.Login) store.Time {
	if l.Expires.IsZero() || l.Expires.Year() > 9999 {
		return store.Never
	}
	return store.Time(l.Expires.UnixMilli())
}

func (c *conn) onAuthFailed(call *plugins.Call) {
	b := c.w.b
	b.reportDenial(incident.AuthenticationFailed, call)
	if c.phase == open { // [MQTT-4.12.1-2]
		reason, why := b.denialReason(call, mqtt.DISCONNECT)
		c.closeWithReason(reason, why, "its re-authentication failed")
		return
	}
	reason, why := b.denialReason(call, mqtt.CONNACK)
	switch reason {
	case mqtt.ClientIDNotValid, mqtt.BadUserNameOrPassword, mqtt.ServerUnavailable, mqtt.ServerBusy, mqtt.QuotaExceeded, mqtt.ConnectionRateExceeded:
	default:
		if c.link.Version != mqtt.V5 { // which would make "server unavailable" of the rest
			reason = mqtt.NotAuthorized
		}
	}
	c.connect.denied = true
	c.closeWithReason(reason, why, hookcall.DenialCause(call))
}

func (c *conn) onAuthOK(call *plugins.Call) {
	if at := expiryOf(call.Login); c.readExtra().credentials != nil {
		c.extra.credentials.expiresAt = at
	} else if at != store.Never {
		c.ensureExtra().credentials = &credentials{expiresAt: at}
	}
	if c.phase == open {
		c.updateProfile(call)
		return
	}
	h := c.connect
	h.username = h.profile.Username
	if call.Login.Method != "" {
		h.properties = authProperties(h.properties, call.Login)
		if len((&mqtt.Connack{Properties: h.properties}).Append(nil, mqtt.V5)) > int(c.link.MaxPacket) {
			c.refuseConnect(incident.ConnectRefused, mqtt.ImplementationSpecificError, "the Maximum Packet Size is too small for a CONNACK")
			return
		}
	}
	c.runWillHooks()
}

// updateProfile gives a connected client the profile of its re-authentication.
func (c *conn) updateProfile(call *plugins.Call) {
	b, cl := c.w.b, c.client
	sh := b.clients.lock(cl.id)
	cl.mu.Lock()
	cl.setProfile(call.Client)
	c.publishAuthz = nil
	cl.mu.Unlock()
	if cl.queue != 0 {
		c.journaled(b.store.Append(cl.record()))
	}
	if cl.will != nil {
		cl.will.Profile = call.Client
		c.journaled(b.store.Append(*cl.will))
	}
	sh.mu.Unlock()
	for m := range cl.memberships {
		m.Connected()
	}
	c.setTimer()
	c.sendAuth(mqtt.Success, call.Login)
}

func authProperties(props mqtt.Properties, l *hook.Login) mqtt.Properties {
	props = props.AddString(mqtt.AuthMethod, l.Method)
	if len(l.Reply) > 0 {
		props = props.AddString(mqtt.AuthData, string(l.Reply))
	}
	return props
}

func (c *conn) sendAuth(reason mqtt.Reason, l *hook.Login) {
	packet := (&mqtt.Auth{Reason: reason, Properties: authProperties(nil, l)}).Append(nil)
	if len(packet) > int(c.link.MaxPacket) { // [MQTT-3.1.2-24]
		c.fail(incident.PacketTooLarge, mqtt.PacketTooLarge, "an AUTH exceeds the client's Maximum Packet Size")
		return
	}
	c.mu.Lock()
	c.reply(c.lsn(), packet)
	c.mu.Unlock()
}
