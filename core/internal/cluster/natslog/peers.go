package natslog

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
)

// otherPeers returns the configured peers without this node. It fails if they are too few for a cluster.
func otherPeers(config *Config) (others []string, err error) {
	for _, peer := range config.Peers {
		if _, _, err := net.SplitHostPort(peer); err != nil {
			return nil, fmt.Errorf("the peer %q is not HOST:PORT", peer)
		}
		if !slices.Contains(others, peer) && peer != config.Advertise && !isSelf(config.Listen, peer) {
			others = append(others, peer)
		}
	}
	if len(others) < replicas-1 {
		return nil, fmt.Errorf("a cluster has at least %d nodes, but the peers name %d besides this one", replicas, len(others))
	}
	return others, nil
}

func isSelf(listen, peer string) bool {
	ownHost, ownPort, _ := net.SplitHostPort(listen)
	host, port, _ := net.SplitHostPort(peer)
	if port != ownPort || host == ownHost {
		return port == ownPort
	}
	own := addresses(ownHost)
	if reachable(ownHost) != ownHost {
		own = nil
		all, _ := net.InterfaceAddrs()
		for _, a := range all {
			if prefix, err := netip.ParsePrefix(a.String()); err == nil {
				own = append(own, prefix.Addr())
			}
		}
	}
	return slices.ContainsFunc(addresses(host), func(a netip.Addr) bool { return slices.Contains(own, a) })
}

// addresses resolves a host name. It returns nothing if the name does not resolve at the moment.
func addresses(host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	all, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i := range all {
		all[i] = all[i].Unmap()
	}
	return all
}

// reachable returns a host to dial in order to reach a listener that is bound to the given host.
func reachable(host string) string {
	if a, err := netip.ParseAddr(host); host == "" || err == nil && a.IsUnspecified() {
		return "127.0.0.1"
	}
	return host
}

// PlainHosts validates the URLs of NATS servers, and returns the hosts of the URLs that do not ask for TLS.
func PlainHosts(urls []string) (hosts []string, err error) {
	for _, text := range urls {
		if !strings.Contains(text, "://") {
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		if err != nil || u.Hostname() == "" || u.Scheme != "nats" && u.Scheme != "tls" {
			// The error does not quote the URL, which may contain a password.
			return nil, errors.New("the address of a NATS server is not nats://HOST:PORT or tls://HOST:PORT")
		}
		if u.Scheme == "nats" {
			hosts = append(hosts, u.Hostname())
		}
	}
	return hosts, nil
}
