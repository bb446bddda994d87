package broker

import (
	"strings"
	"unicode/utf8"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/sdk/go/hook"
)

// maxIdentity is the length of the longest identity that is accepted from a certificate.
const maxIdentity = 4 << 10

// applyCertificate adds the identity in the client's certificate to the pending CONNECT. It returns a refusal as
// checkConnect does.
func (c *conn) applyCertificate() (incident.Kind, mqtt.Reason, string) {
	l, pending := c.listener, c.connect
	if l.Identity == nil {
		return 0, mqtt.Success, ""
	}
	certificate := netio.PeerCertificate(c.nc)
	if certificate == nil {
		if l.IdentityAsUsername && !c.hooked(hook.Authenticate) {
			// No hook checks the user name, so the client could otherwise claim the name in another client's
			// certificate.
			pending.username = ""
		}
		return 0, mqtt.Success, ""
	}
	identity := l.Identity(certificate)
	switch {
	case !utf8.ValidString(identity) || strings.ContainsRune(identity, 0) || len(identity) > maxIdentity:
		return incident.AuthenticationFailed, mqtt.NotAuthorized, "the identity in the certificate is not fit to be a name"
	case l.IdentityAsUsername && identity == "":
		return incident.AuthenticationFailed, mqtt.NotAuthorized, "the certificate lacks the field that gives the user name"
	case l.IdentityAsUsername:
		pending.username, pending.usernameFromCertificate = identity, true
	}
	pending.profile = c.newProfile(pending.id, pending.username)
	pending.profile.Certificate = identity
	return 0, mqtt.Success, ""
}
