package config

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// This file has a listener's allowlists: the web sites that may open a WebSocket, and the proxies that send a PROXY
// protocol header.

// origins is a list of scheme://host[:port], spelled as browsers send it. A host may begin with "*.".
type origins []string

func parseOrigins(texts []string) (list origins, err error) {
	for _, text := range texts {
		origin := normalOrigin(text)
		u, err := url.Parse(origin)
		valid := err == nil && u.Scheme != "" && origin == u.Scheme+"://"+u.Host && u.Host != "" &&
			!strings.ContainsAny(strings.TrimPrefix(u.Host, "*."), "*,")
		if !valid && origin != "*" && origin != "null" {
			return nil, fmt.Errorf("%q is not an origin; write one like https://app.example.com or https://*.example.com, without a path", text)
		}
		if strings.ContainsFunc(origin, func(r rune) bool { return r > unicode.MaxASCII }) {
			return nil, fmt.Errorf("write the origin %q as browsers send it, in the xn-- form", text)
		}
		list = append(list, origin)
	}
	return list, nil
}

func normalOrigin(text string) string {
	origin := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "/")
	if strings.HasPrefix(origin, "https://") {
		return strings.TrimSuffix(origin, ":443")
	}
	return strings.TrimSuffix(origin, ":80")
}

func (list origins) allow(header string) bool {
	origin := normalOrigin(header)
	return slices.ContainsFunc(list, func(pattern string) bool {
		before, after, wild := strings.Cut(pattern, "*")
		return pattern == origin || wild && strings.HasPrefix(origin, before) && strings.HasSuffix(origin, after)
	})
}

type proxies struct {
	ranges []netip.Prefix
	unix   bool
}

func parseProxies(texts []string) (list proxies, err error) {
	for _, text := range texts {
		text = strings.TrimSpace(text)
		if addr, err := netip.ParseAddr(text); err == nil {
			list.ranges = append(list.ranges, netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()))
		} else if prefix, err := netip.ParsePrefix(text); err == nil && !prefix.Addr().Is4In6() {
			list.ranges = append(list.ranges, prefix)
		} else if text == "unix" {
			list.unix = true
		} else {
			return list, fmt.Errorf("%q is not an IP address, a range like 10.0.0.0/8, or unix", text)
		}
	}
	return list, nil
}

func (list proxies) trust(peer net.Addr) bool {
	tcp, ok := peer.(*net.TCPAddr)
	if !ok {
		return list.unix
	}
	addr := tcp.AddrPort().Addr().Unmap().WithZone("")
	return slices.ContainsFunc(list.ranges, func(p netip.Prefix) bool { return p.Contains(addr) })
}
