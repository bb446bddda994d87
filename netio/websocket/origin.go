package websocket

import (
	"net"
	"net/netip"
	"net/textproto"
	"slices"
	"strings"
)

// browserHeaders are headers of which every browser sends some in a WebSocket request. A page's
// script cannot change the headers of that request.
var browserHeaders = []string{"User-Agent", "Accept-Language", "Cache-Control", "Pragma", "Sec-Fetch-Mode"}

// isOwnOrigin reports whether origin only repeats the address that the request was sent to, and
// cannot stand for a page from another server. Client libraries such as Paho C send such an origin.
//
// It is not enough that the origin matches the Host header. The owner of a DNS name can serve a page
// under that name, and then point the name at this server (DNS rebinding). So either the request
// must not come from a browser, or the host must be one that DNS cannot redirect.
func isOwnOrigin(origin string, header textproto.MIMEHeader) bool {
	host := strings.ToLower(header.Get("Host"))
	scheme, address, _ := strings.Cut(strings.ToLower(origin), "://")
	defaultPort := map[string]string{"http": ":80", "ws": ":80", "https": ":443", "wss": ":443"}[scheme]
	if defaultPort == "" || host == "" {
		return false
	}
	if !slices.ContainsFunc(browserHeaders, func(name string) bool { return header[name] != nil }) {
		return address == host || address == host+defaultPort // a proxy may drop the port from Host
	}
	// The port must be explicit. Otherwise a page from port 80 would match a request to port 443.
	name, _, err := net.SplitHostPort(host)
	if err != nil || address != host {
		return false
	}
	_, err = netip.ParseAddr(name)
	return err == nil || name == "localhost"
}
