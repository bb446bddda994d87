package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/tlsfiles"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/natscluster"
	"github.com/weirmq/weir/internal/textfile"
)

// ClusterSettings make the broker a node of a cluster.
type ClusterSettings struct {
	Node            string   `env:"WEIR_NODE_NAME" name:"node-name" placeholder:"NAME" help:"This node's name in its cluster. Default: the host's."`
	Listen          string   `env:"WEIR_CLUSTER_LISTEN" name:"cluster-listen" placeholder:"HOST:PORT" help:"Where the other nodes reach this one. It makes the broker a node of a cluster."`
	Advertise       string   `env:"WEIR_CLUSTER_ADVERTISE" name:"cluster-advertise" placeholder:"HOST:PORT" help:"The address that leads there, if it differs, as behind NAT."`
	Peers           []string `env:"WEIR_CLUSTER_PEERS" name:"cluster-peers" placeholder:"HOST:PORT" help:"The cluster addresses of the other nodes, or of all."`
	SecretFile      string   `env:"WEIR_CLUSTER_SECRET_FILE" name:"cluster-secret-file" placeholder:"FILE" help:"A file with the secret that all nodes share."`
	Name            string   `env:"WEIR_CLUSTER_NAME" name:"cluster-name" default:"weir" help:"The cluster's name."`
	NATS            []string `env:"WEIR_CLUSTER_NATS" name:"cluster-nats" placeholder:"URL" help:"Existing NATS servers to use, in place of the embedded one."`
	NATSCredentials string   `env:"WEIR_CLUSTER_NATS_CREDENTIALS" name:"cluster-nats-credentials" placeholder:"FILE" help:"A credentials file for those servers."`
	TLSCert         string   `env:"WEIR_CLUSTER_TLS_CERT" name:"cluster-tls-cert" placeholder:"FILE" help:"The node's certificate, for its cluster address."`
	TLSKey          string   `env:"WEIR_CLUSTER_TLS_KEY" name:"cluster-tls-key" placeholder:"FILE" help:"Its private key, unless that is in the same file."`
	TLSCA           string   `env:"WEIR_CLUSTER_TLS_CA" name:"cluster-tls-ca" placeholder:"FILE" help:"The authority of the nodes' certificates, or of the NATS servers'."`
	AllowPlaintext  bool     `env:"WEIR_CLUSTER_ALLOW_PLAINTEXT" name:"cluster-allow-plaintext" help:"Run a cluster beyond loopback without TLS."`
	JournalSize     cli.Size `env:"WEIR_CLUSTER_JOURNAL_SIZE" name:"cluster-journal-size" default:"256MiB" help:"How much of the journal is kept for a node that is away."`
}

// Load reads the cluster's secret and certificates, and returns its configuration. It returns nil for a single broker.
func (s *ClusterSettings) Load(from Sources) (core.Cluster, error) {
	if s.Listen == "" && len(s.NATS) == 0 {
		for _, flag := range []string{"cluster-advertise", "cluster-peers", "cluster-secret-file", "cluster-nats-credentials", "cluster-tls-cert", "cluster-tls-key", "cluster-tls-ca"} {
			if from[flag] != "" {
				return nil, from.Annotate(flag, errors.New("it is for a cluster, which needs --cluster-listen or --cluster-nats"))
			}
		}
		return nil, nil //nolint:nilnil // no cluster is no error
	}
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	c := &natscluster.Config{
		Node: cmp.Or(s.Node, host), Name: s.Name, Listen: s.Listen, Advertise: s.Advertise,
		Peers: commaSeparated(s.Peers), NATS: commaSeparated(s.NATS),
		NATSCredentials: s.NATSCredentials, AllowPlaintext: s.AllowPlaintext, JournalSize: int64(s.JournalSize),
	}
	var err error
	if c.Secret, err = s.secret(); err != nil {
		return nil, from.Annotate("cluster-secret-file", err)
	}
	if c.TLS, err = s.tls(); err != nil {
		return nil, fmt.Errorf("the cluster's TLS: %w", err)
	}
	if err = c.Check(); errors.Is(err, natscluster.ErrPlaintext) {
		err = fmt.Errorf("%w; set --cluster-tls-cert, --cluster-tls-key and --cluster-tls-ca, or pass --cluster-allow-plaintext for a network that you trust", err)
	}
	return c, err
}

func (s *ClusterSettings) secret() ([]byte, error) {
	if s.SecretFile == "" && len(s.NATS) > 0 {
		return nil, nil
	}
	if s.SecretFile == "" {
		return nil, errors.New("a cluster needs --cluster-secret-file, the same on all nodes; make one with: openssl rand -hex 32")
	}
	secret, err := textfile.Secret("cluster secret file", s.SecretFile)
	return []byte(secret), err
}

// tls returns the cluster's TLS configuration, or nil for no TLS. Nodes authenticate each other, so each needs a
// certificate and the CA. With existing NATS servers, either may be left out.
func (s *ClusterSettings) tls() (config *tls.Config, err error) {
	switch {
	case s.TLSCert == "" && s.TLSKey == "" && s.TLSCA == "":
		return nil, nil //nolint:nilnil // no TLS is no error
	case s.TLSCert == "" && (s.TLSKey != "" || len(s.NATS) == 0), s.TLSCA == "" && len(s.NATS) == 0:
		return nil, errors.New("it needs --cluster-tls-cert, with its key, and --cluster-tls-ca")
	case s.TLSCert == "":
		config = &tls.Config{MinVersion: tls.VersionTLS12}
	default:
		if config, _, err = tlsfiles.Load(tlsfiles.Files{Cert: s.TLSCert, Key: s.TLSKey}, time.Now()); err != nil {
			return nil, err
		}
	}
	if s.TLSCA != "" {
		config.RootCAs, err = tlsfiles.ClusterAuthorities(s.TLSCA, len(s.NATS) == 0)
		config.ClientCAs, config.ClientAuth = config.RootCAs, tls.RequireAndVerifyClientCert
	}
	return config, err
}

func commaSeparated(lists []string) (items []string) {
	for _, list := range lists {
		items = append(items, strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })...)
	}
	return items
}
