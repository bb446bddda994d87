// Package natscluster makes a broker a node of a cluster on NATS; give a [Config] as core.Config.Cluster.
//
// It stands apart from package core because it links the NATS server, which imports net/http/pprof. That
// registers profiles, and the command line, on [net/http.DefaultServeMux]: do not serve that mux.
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

// Config makes a broker a node of a cluster. Set either Listen, Peers and Secret, for a NATS server
// inside the process, or NATS, for existing servers.
//
// core.New returns before the node has joined; the broker's Ready tells when it has. If it never can, as
// with a wrong secret, its Failed is closed.
type Config struct {
	// Node names this node, and Name the cluster, which is "weir" if empty. Each has up to 63
	// letters, digits, hyphens and underscores.
	Node, Name string

	// Listen is the HOST:PORT at which the other nodes reach this one. Peers are those of the
	// others, or of all: a cluster has at least three nodes.
	Listen string
	Peers  []string
	// Advertise is the HOST:PORT that reaches Listen from the others, if that differs, as behind NAT.
	Advertise string
	// Secret is the same on all nodes, and has at least 8 bytes.
	Secret []byte

	// NATS has the URLs of servers with JetStream, and NATSCredentials may name a credentials file for them.
	NATS            []string
	NATSCredentials string

	// TLS is for the connections between nodes, at both ends, or for those to the NATS servers.
	TLS *tls.Config
	// AllowPlaintext permits a cluster without TLS beyond loopback.
	AllowPlaintext bool

	// JournalSize is about how many bytes of the journal are kept for a node that is away; 0 is 256 MiB.
	JournalSize int64
}

// ErrPlaintext is the error for a cluster that reaches beyond loopback without TLS.
var ErrPlaintext = errors.New("messages would cross the network between the nodes unencrypted")

const (
	minSecret          = 8
	defaultJournalSize = 256 << 20
	// journalHeadroom is for what cannot be trimmed yet, which may be several of the largest messages.
	journalHeadroom = 1 << 30
)

var clusterName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)

// Check returns what is wrong with the configuration, as far as that shows without the network.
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

// hosts returns those that are reached without TLS, unless that is configured.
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

// Apply is for package core.
func (c *Config) Apply(opts *broker.Options) error {
	keep := cmp.Or(c.JournalSize, defaultJournalSize)
	opts.Cluster = &cluster.Config{Name: c.Node, JournalSize: keep, Logger: opts.Logger}
	config := natslog.Config{
		Cluster: cmp.Or(c.Name, "weir"), Node: c.Node, Limit: 2*keep + journalHeadroom, TLS: c.TLS, Logger: opts.Logger,
		URLs: c.NATS, Credentials: c.NATSCredentials,
		Listen: c.Listen, Advertise: c.Advertise, Peers: c.Peers, Secret: c.Secret, Dir: filepath.Join(opts.Store.Dir, "nats"),
	}
	opts.Connect = func() (cluster.Transport, error) { return natslog.New(config) }
	if err := c.Check(); err != nil {
		return err
	}
	return config.Survey()
}
