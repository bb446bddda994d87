package broker

import (
	"strings"
	"unicode/utf8"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/sdk/go/hook"
)

const maxIdentity = 4 << 10

// applyCertificate gives a CONNECT the identity in its client's certificate, or returns a refusal.
func (c *conn) applyCertificate() (incident.Kind, mqtt.Reason, string) {
	l, h := c.listener, c.connect
	if l.Identity == nil {
		return 0, mqtt.Success, ""
	}
	certificate := netio.PeerCertificate(c.nc)
	if certificate == nil {
		if l.IdentityAsUsername && !c.hooked(hook.Authenticate) {
			h.username = "" // nothing would stop it from naming the holder of a certificate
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
		h.username, h.usernameFromCertificate = identity, true
	}
	h.profile = c.newProfile(h.id, h.username)
	h.profile.Certificate = identity
	return 0, mqtt.Success, ""
}
