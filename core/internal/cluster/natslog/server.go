package natslog

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/weirmq/weir/core/internal/cluster"
)

// embedded is the NATS server that runs in this process.
type embedded struct {
	*server.Server
	token string
	log   *serverLog
	peers int // the number of other nodes

	stopOnce sync.Once
	stopErr  error
}

// inProcess points at the current embedded server. When Repair replaces the server, the client reconnects by itself.
type inProcess struct{ atomic.Pointer[embedded] }

func (p *inProcess) InProcessConn() (net.Conn, error) { return p.Load().InProcessConn() }

func (p *inProcess) start(config *Config, token string) error {
	others, err := otherPeers(config)
	if err != nil {
		return err
	}
	e := &embedded{token: token, log: newServerLog(config.Logger), peers: len(others)}
	options, err := serverOptions(config, others, e.token)
	if err == nil {
		e.Server, err = server.NewServer(options)
	}
	if err != nil {
		return fmt.Errorf("start NATS: %w", err)
	}
	e.SetLogger(e.log, false, false)
	e.Start()
	for tries := 0; !e.ReadyForConnections(50 * time.Millisecond); tries++ {
		if err = e.log.fatal(); err == nil && tries == 1200 {
			err = errors.New("it was not ready within a minute")
		}
		if err != nil {
			e.Shutdown()
			if strings.Contains(err.Error(), "start JetStream") {
				return fmt.Errorf("open the node's copy of the journal in %s: %w; if it is damaged, see the manual on replacing a node", config.Dir, err)
			}
			return fmt.Errorf("start NATS: %w", err)
		}
	}
	p.Store(e)
	return nil
}

func serverOptions(config *Config, others []string, token string) (*server.Options, error) {
	host, portText, _ := net.SplitHostPort(config.Listen)
	port, err := strconv.Atoi(portText)
	if err != nil || port < 1 || port > math.MaxUint16 {
		return nil, fmt.Errorf("%q is not HOST:PORT with a port that other nodes can know", config.Listen)
	}
	// Derive the route password from the secret, so that the secret itself never leaves the process.
	mac := hmac.New(sha256.New, config.Secret)
	mac.Write([]byte("weir route password"))
	const user = "weir"
	password := hex.EncodeToString(mac.Sum(nil))
	options := &server.Options{
		ServerName: config.Node, NoSigs: true, DisableJetStreamBanner: true,
		// The server starts its routes only if it has a client port. Only this process has the token for that port.
		Host: "127.0.0.1", Port: server.RANDOM_PORT, Authorization: token, MaxPending: 256 << 20,
		JetStream: true, StoreDir: config.Dir, SyncAlways: true, JetStreamMaxStore: math.MaxInt64 / 2, JetStreamMaxMemory: 1 << 20,
		Cluster: server.ClusterOpts{
			Name: config.Cluster, Host: cmp.Or(host, "0.0.0.0"), Port: port, Username: user, Password: password, TLSConfig: config.TLS,
			Advertise: config.Advertise, NoAdvertise: true, PoolSize: 1, PingInterval: time.Second, MaxPingsOut: 4, WriteDeadline: 5 * time.Second,
		},
	}
	// NATS takes the number of configured routes as the size of the cluster, so the routes include this server itself.
	for _, peer := range append(others, cmp.Or(config.Advertise, net.JoinHostPort(reachable(host), portText))) {
		options.Routes = append(options.Routes, &url.URL{Scheme: "nats", User: url.UserPassword(user, password), Host: peer})
	}
	return options, nil
}

// joinError is for a server that has not found the journal yet. It returns an error if the log lines show that the
// server never will. If two nodes have the same name, the new node is the one that fails.
func (e *embedded) joinError(isNew bool) error {
	switch duplicate, refusingPeers := e.log.refusals(); {
	case duplicate && (isNew || e.NumRemotes() == 0):
		return cluster.NameTaken(e.Name())
	case refusingPeers >= min(e.peers, 2) && e.NumRemotes() == 0:
		// Two refusals are needed, because a single peer may itself have the wrong secret.
		return &cluster.Fatal{Reason: "the other nodes refuse this node's cluster secret; give all nodes the same secret file"}
	}
	return nil
}

// behind reports whether this server's copy of the stream is not current, according to either the leader or the
// server itself. Both are asked because the leader may not know yet that the server has lost its disk, and the server
// may not know yet that there is a new leader.
func (e *embedded) behind(stream string, followers []*jetstream.PeerInfo) bool {
	i := slices.IndexFunc(followers, func(p *jetstream.PeerInfo) bool { return p.Name == e.Name() })
	return i >= 0 && (isLagging(followers[i]) || !e.JetStreamIsStreamCurrent(server.DEFAULT_GLOBAL_ACCOUNT, stream))
}

// LocalCopy implements cluster.Transport.
func (t *Transport) LocalCopy() (seq uint64, keeps bool) {
	e := t.server.Load()
	if e == nil {
		return 0, false
	}
	info, err := e.Jsz(&server.JSzOptions{Accounts: true, Streams: true})
	if err != nil {
		return 0, true
	}
	for _, account := range info.AccountDetails {
		for _, stream := range account.Streams {
			if stream.Name == t.streamName() {
				return stream.State.LastSeq, true
			}
		}
	}
	return 0, false
}

// stopTimeout is how long the server may take to stop. It may itself wait for 10 s in one step.
const stopTimeout = 15 * time.Second

// stop shuts the server down, and returns a *cluster.Fatal if that does not end. NATS 2.15 deadlocks if the disk has no
// room for the markers that it writes when it trims the stream. No second server may be started in the same process then,
// since the first might still be using the files.
func (e *embedded) stop(stream string) error {
	e.stopOnce.Do(func() {
		stopped := make(chan struct{})
		go func() {
			e.shutDown(stream)
			close(stopped)
		}()
		select {
		case <-stopped:
		case <-time.After(stopTimeout):
			e.stopErr = &cluster.Fatal{Reason: "the node's NATS server does not stop, as can happen on a full disk; start the node again"}
		}
	})
	return e.stopErr
}

// shutDown stops the server. If it leads the stream, it steps down first, so that the others need not wait for an
// election timeout.
func (e *embedded) shutDown(stream string) {
	if e.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, stream) &&
		e.JetStreamStepdownStream(server.DEFAULT_GLOBAL_ACCOUNT, stream) == nil {
		time.Sleep(200 * time.Millisecond) // time for the message to leave, and for this server to vote
	}
	e.log.mute()
	e.Shutdown()
	e.WaitForShutdown()
}
