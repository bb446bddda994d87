// Package natscluster makes a broker a node of a cluster that runs on NATS. Set core.Config.Cluster to a [Config].
//
// The package is separate from package core because it links the NATS server, which imports net/http/pprof. That
// import registers the profiles and the command line on [net/http.DefaultServeMux], so do not serve that mux.
package natscluster

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/natslog"
	"github.com/weirmq/weir/internal/loopback"
)

// Config makes a broker a node of a cluster. Set either Listen, Peers and Secret, to run a NATS server inside the
// process, or NATS, to use existing servers.
//
// core.New returns before the node has joined the cluster, and the broker's Ready method returns nil once it has. If
// the node can never join, for example because of a wrong secret, the broker's Failed channel is closed.
type Config struct {
	// Node is this node's name. Name is the cluster's name, and defaults to "weir". Each has up to 63 letters,
	// digits, hyphens and underscores.
	Node, Name string

	// Listen is the HOST:PORT at which the other nodes reach this node. Peers has the addresses of the other nodes,
	// and may include this node's. A cluster has at least three nodes.
	Listen string
	Peers  []string
	// Advertise is the HOST:PORT that the other nodes dial, if that differs from Listen, for example behind NAT.
	Advertise string
	// Secret must be the same on all nodes, and have at least 8 bytes.
	Secret []byte

	// NATS has the URLs of existing servers with JetStream. NATSCredentials is an optional credentials file for them.
	NATS            []string
	NATSCredentials string

	// TLS secures the connections between nodes, as both client and server, or the connections to existing NATS servers.
	TLS *tls.Config
	// AllowPlaintext permits a cluster without TLS on addresses other than loopback.
	AllowPlaintext bool

	// JournalSize is roughly how many bytes of the journal are kept so that an absent node can catch up. 0 means 256 MiB.
	JournalSize int64
}

// ErrPlaintext is returned for a cluster that uses addresses other than loopback without TLS or AllowPlaintext.
var ErrPlaintext = errors.New("messages would cross the network between the nodes unencrypted")

const (
	minSecret          = 8
	defaultJournalSize = 256 << 20
	// journalHeadroom is extra space for entries that cannot be trimmed yet, which may be several of the largest messages.
	journalHeadroom = 1 << 30
)

var clusterName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)

// Check returns an error if the configuration is invalid. It does not use the network.
func (c *Config) Check() error {
	for _, name := range []string{c.Node, cmp.Or(c.Name, "weir")} {
		if !clusterName.MatchString(name) {
			return fmt.Errorf("%.80q cannot name a node or a cluster; use up to 63 letters, digits, - and _, beginning with a letter or digit", name)
		}
	}
	if c.JournalSize != 0 && c.JournalSize < 1<<20 {
		return errors.New("the journal's size must be at least 1 MiB")
	}
	hosts, err := c.hosts()
	if err == nil && c.TLS == nil && !c.AllowPlaintext && slices.ContainsFunc(hosts, beyondLoopback) {
		return ErrPlaintext
	}
	return err
}

// hosts validates the addresses, and returns the hosts that would be reached in plaintext if c.TLS is nil.
func (c *Config) hosts() (hosts []string, err error) {
	switch {
	case len(c.NATS) > 0 && (c.Listen != "" || len(c.Peers) > 0 || len(c.Secret) > 0):
		return nil, errors.New("with existing NATS servers, a node has no cluster address, peers or secret of its own")
	case len(c.NATS) > 0:
		return natslog.PlainHosts(c.NATS)
	case c.Listen == "":
		return nil, errors.New("the node has no address at which the others can reach it")
	case len(c.Secret) < minSecret:
		return nil, fmt.Errorf("the cluster's secret must have at least %d bytes", minSecret)
	case len(c.Peers) < 2:
		return nil, errors.New("a cluster has at least 3 nodes; name the others as peers")
	}
	for _, address := range append([]string{c.Listen, cmp.Or(c.Advertise, c.Listen)}, c.Peers...) {
		host, port, err := net.SplitHostPort(address)
		if number, _ := strconv.ParseUint(port, 10, 32); err != nil || number < 1 || number > math.MaxUint16 {
			return nil, fmt.Errorf("the cluster address %.80q is not HOST:PORT, with a port from 1 to 65535", address)
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

func beyondLoopback(host string) bool { return !loopback.Is(host) }

// Apply is called by core.New. Other programs have no use for it.
func (c *Config) Apply(opts *broker.Options) error {
	journalSize := cmp.Or(c.JournalSize, defaultJournalSize)
	opts.Cluster = &cluster.Config{Name: c.Node, JournalSize: journalSize, Logger: opts.Logger}
	config := natslog.Config{
		Cluster: cmp.Or(c.Name, "weir"), Node: c.Node, Limit: 2*journalSize + journalHeadroom, TLS: c.TLS, Logger: opts.Logger,
		URLs: c.NATS, Credentials: c.NATSCredentials,
		Listen: c.Listen, Advertise: c.Advertise, Peers: c.Peers, Secret: c.Secret, Dir: filepath.Join(opts.Store.Dir, "nats"),
	}
	opts.Connect = func() (cluster.Transport, error) { return natslog.New(config) }
	if err := c.Check(); err != nil {
		return err
	}
	return config.Survey()
}
