package kafka

import (
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

// Config is the settings of a [Sink].
type Config struct {
	// URL is kafka://HOST:PORT/TOPIC. It may list several bootstrap servers, with commas between them.
	// The topic must exist.
	URL string
	// TLS, if it is not nil, turns TLS on.
	TLS *tls.Config
	// SASL is "plain", "scram-sha-256" or "scram-sha-512", or is empty for no authentication.
	SASL string
	// Username and Password are for SASL.
	Username, Password string
}

// Sink is a Kafka topic. It implements [connector.Sink].
type Sink struct {
	servers   []string
	topic     string
	tls       *tls.Config
	mechanism sasl.Mechanism
	password  string

	connectTimeout, writeTimeout time.Duration
	// retries is how often a record is sent again before Write reports an outage. The retries are about a second apart,
	// which gives a partition time to get a new leader. A record that Kafka may have taken is retried until writeTimeout.
	retries int
}

// New checks the settings, and does not connect. The error is a [*core.SettingError].
func New(config Config) (*Sink, error) {
	s := &Sink{tls: config.TLS.Clone(), password: config.Password, connectTimeout: 10 * time.Second, writeTimeout: time.Minute, retries: 10}
	var err error
	if s.servers, s.topic, err = parseURL(config.URL); err != nil {
		return nil, &core.SettingError{Field: "URL", Problem: err.Error()}
	}
	if s.mechanism, err = mechanism(config); err != nil {
		return nil, err
	}
	return s, nil
}

var (
	hostName  = regexp.MustCompile(`^[\w.:%-]+$`)
	topicName = regexp.MustCompile(`^[\w.-]{1,249}$`)
)

// parseURL quotes no part of the URL in an error, since a wrong URL may have a password anywhere.
func parseURL(url string) (servers []string, topic string, err error) {
	const form = "must be of the form kafka://HOST:PORT/TOPIC, with commas between several HOST:PORT"
	rest, found := strings.CutPrefix(url, "kafka://")
	if !found {
		return nil, "", errors.New(form)
	}
	if strings.ContainsAny(rest, "@?") {
		return nil, "", errors.New("must have no user, password or query; SASL and TLS have settings of their own")
	}
	list, topic, _ := strings.Cut(rest, "/")
	servers = strings.Split(list, ",")
	for _, server := range servers {
		host, port, _ := net.SplitHostPort(server) // both are empty after an error
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || !hostName.MatchString(host) {
			return nil, "", errors.New(form)
		}
	}
	if !topicName.MatchString(topic) || topic == "." || topic == ".." {
		return nil, "", errors.New(`must end in /TOPIC, a Kafka topic of 1 to 249 letters, digits, ".", "_" and "-"`)
	}
	return servers, topic, nil
}

// mechanism returns nil if the settings ask for no authentication.
func mechanism(c Config) (sasl.Mechanism, error) {
	if c.SASL == "" && c.Username == "" && c.Password == "" {
		return nil, nil
	}
	var m sasl.Mechanism
	switch strings.ToLower(c.SASL) {
	case "plain":
		m = plain.Auth{User: c.Username, Pass: c.Password}.AsMechanism()
	case "scram-sha-256":
		m = scram.Auth{User: c.Username, Pass: c.Password}.AsSha256Mechanism()
	case "scram-sha-512":
		m = scram.Auth{User: c.Username, Pass: c.Password}.AsSha512Mechanism()
	default:
		return nil, &core.SettingError{Field: "SASL", Problem: "must be plain, scram-sha-256 or scram-sha-512 to log in with a user name and password"}
	}
	if c.Username == "" {
		return nil, &core.SettingError{Field: "Username", Problem: "is needed for SASL"}
	}
	if c.Password == "" {
		return nil, &core.SettingError{Field: "Password", Problem: "is needed for SASL"}
	}
	return m, nil
}

// Describe returns "kafka" and the URL.
func (s *Sink) Describe() (kind, target string) {
	return "kafka", "kafka://" + strings.Join(s.servers, ",") + "/" + s.topic
}

// Open connects, and checks that the topic exists.
func (s *Sink) Open(ctx context.Context, _ string) (connector.Writer, error) {
	w := &writer{sink: s, produced: map[identity]bool{}}
	// In a fixed order, a first server that stalls would use up the timeout of every attempt.
	servers := slices.Clone(s.servers)
	rand.Shuffle(len(servers), func(i, j int) { servers[i], servers[j] = servers[j], servers[i] })
	// franz-go's producer is idempotent by default.
	options := []kgo.Opt{
		kgo.SeedBrokers(servers...),
		kgo.ClientID("weir"),
		kgo.DisableClientMetrics(),
		kgo.WithLogger(&w.causes),
		kgo.WithHooks(&w.buffering),
		kgo.RequestRetries(len(servers)),
		kgo.MetadataMinAge(time.Second),

		kgo.DefaultProduceTopic(s.topic),
		kgo.RequiredAcks(kgo.AllISRAcks()),
		kgo.RecordPartitioner(kgo.StickyKeyPartitioner(nil)), // the same partition for a key as the Java client's
		kgo.RecordRetries(s.retries),
		kgo.ManualFlushing(),
		// The topic's max.message.bytes decides what is too large. This is the default limit for a whole request.
		kgo.ProducerBatchMaxBytes(100 << 20),
	}
	if s.tls != nil {
		options = append(options, kgo.DialTLSConfig(s.tls))
	}
	if s.mechanism != nil {
		options = append(options, kgo.SASL(s.mechanism))
	}
	var err error
	if w.client, err = kgo.NewClient(options...); err != nil {
		return nil, err
	}
	if err := w.Ping(ctx); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}
