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

// credentials is the state that a connection keeps for enhanced authentication, or for credentials that expire. Other
// connections have none.
type credentials struct {
	expiresAt store.Time
	// login has the authentication method, and the other fields of the CONNECT that a re-authentication shows to the
	// hooks.
	login hook.Login
	// challenge is the call that has challenged the client, until the client answers with an AUTH.
	challenge *plugins.Call
	rounds    uint8 // the challenges so far in the current authentication
}

// maxRounds is the most challenges that one authentication may make.
const maxRounds = 16

// expiresAt returns when the connection's credentials expire, or store.Never.
func (c *conn) expiresAt() store.Time {
	if creds := c.readExtra().credentials; creds != nil {
		return creds.expiresAt
	}
	return store.Never
}

// beginAuth starts the phase authenticating. It passes the CONNECT to the authentication hooks if there are any, and
// otherwise goes on to the hooks for the will.
func (c *conn) beginAuth(p *mqtt.Connect) {
	pending := c.connect
	if pending.profile == nil {
		pending.profile = c.newProfile(pending.id, pending.username)
	}
	c.phase = authenticating
	method, enhanced := p.Properties.Get(mqtt.AuthMethod)
	if !enhanced && !c.hooked(hook.Authenticate) {
		c.runWillHooks()
		return
	}
	login := hook.Login{
		CleanStart: pending.cleanStart, KeepAlive: pending.keepAlive, SessionExpiry: pending.expiry, Method: string(method.Value),
	}
	if enhanced {
		c.ensureExtra().credentials = &credentials{expiresAt: store.Never, login: login}
	}
	login.Password = bytes.Clone(p.Password)
	c.authenticate(&plugins.Call{Call: hook.Call{Client: pending.profile, Login: &login}}, p.Properties)
}

// onAuth handles an AUTH, which answers a challenge or starts a re-authentication.
func (c *conn) onAuth(h mqtt.Header, packet []byte) error {
	var p mqtt.Auth
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	creds := c.readExtra().credentials
	switch method, _ := p.Properties.Get(mqtt.AuthMethod); {
	case creds == nil || creds.login.Method == "": // [MQTT-4.12.0-7]
		return protocolError("AUTH came, but the CONNECT named no authentication method")
	case string(method.Value) != creds.login.Method: // [MQTT-4.12.0-5], [MQTT-4.12.1-1]
		return protocolError("AUTH names another authentication method than the CONNECT")
	case creds.challenge != nil && p.Reason == mqtt.ContinueAuthentication: // [MQTT-4.12.0-3]
		call := creds.challenge
		creds.challenge = nil
		c.authenticate(call, p.Properties)
	case creds.challenge == nil && p.Reason == mqtt.ReAuthenticate:
		profile, login := *c.profile(), creds.login
		profile.Attributes, login.Reauthentication, creds.rounds = nil, true, 0
		c.authenticate(&plugins.Call{Call: hook.Call{Client: &profile, Login: &login}}, p.Properties)
	default:
		return protocolError(fmt.Sprintf("AUTH with %v came out of turn", p.Reason))
	}
	return nil
}

// authenticate runs one round of authentication, with the properties of a CONNECT or an AUTH, and acts on the verdict.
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

// applyAuthPolicy changes the hooks' verdict where the broker's own rules require it, and decides if no hook has.
// anonymous says that the client had no user name before the hooks ran.
func (c *conn) applyAuthPolicy(call *plugins.Call, anonymous bool) {
	l, v := call.Login, &call.Verdict
	switch passed, allowed := v.Decision == hook.Passed, v.Decision == hook.Allowed; {
	case passed && l.Method != "": // [MQTT-4.12.0-1]
		*v = hook.Deny("no plugin accepts the authentication method").WithCode(uint8(mqtt.BadAuthenticationMethod))
	case passed && c.connect != nil && c.connect.usernameFromCertificate:
		*v = hook.Allow()
	case passed && (!anonymous || call.Client.Username != ""): // the client cannot tell this from a wrong password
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

// expiryOf returns the expiry that the hooks have set for a login, or store.Never.
func expiryOf(l *hook.Login) store.Time {
	if l.Expires.IsZero() || l.Expires.Year() > 9999 {
		return store.Never
	}
	return store.Time(l.Expires.UnixMilli())
}

// onAuthFailed ends a connection whose CONNECT or re-authentication the hooks have denied.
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
	case mqtt.ClientIDNotValid, mqtt.BadUserNameOrPassword, mqtt.ServerUnavailable, mqtt.ServerBusy,
		mqtt.QuotaExceeded, mqtt.ConnectionRateExceeded:
	default:
		if c.link.Version != mqtt.V5 { // a 3.x CONNACK would show any other reason as "server unavailable"
			reason = mqtt.NotAuthorized
		}
	}
	c.connect.denied = true
	c.closeWithReason(reason, why, hookcall.DenialCause(call))
}

// onAuthOK completes a successful authentication or re-authentication.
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
	pending := c.connect
	pending.username = pending.profile.Username
	if call.Login.Method != "" {
		pending.properties = authProperties(pending.properties, call.Login)
		if len((&mqtt.Connack{Properties: pending.properties}).Append(nil, mqtt.V5)) > int(c.link.MaxPacket) {
			c.refuseConnect(incident.ConnectRefused, mqtt.ImplementationSpecificError,
				"the Maximum Packet Size is too small for a CONNACK")
			return
		}
	}
	c.runWillHooks()
}

// updateProfile gives a connected client the profile from its re-authentication, stores it with the session and the
// will, and tells the client of the success. Cached verdicts are discarded, since they were for the old profile.
func (c *conn) updateProfile(call *plugins.Call) {
	b, cl := c.w.b, c.client
	sh := b.clients.lock(cl.id)
	cl.mu.Lock()
	cl.receive.cancelCalls()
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
