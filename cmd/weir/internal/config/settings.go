package config

import (
	"errors"
	"reflect"
	"time"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core"
)

// Settings is all that configures the broker. Each field is a flag (--max-keepalive), a
// variable (WEIR_MAX_KEEPALIVE) and a key of the config file (max_keepalive).
type Settings struct {
	Listen         []string     `env:"WEIR_LISTEN" default:"127.0.0.1:1883" placeholder:"ADDR" help:"Where to accept clients: HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL with optional ?key=value&… for it alone. Repeatable. Default: ${default}."`
	Data           string       `env:"WEIR_DATA" default:"./weir-data" help:"The data folder."`
	AllowAnonymous bool         `env:"WEIR_ALLOW_ANONYMOUS" help:"Admit clients without a user name, and listen beyond loopback without authentication."`
	Admin          string       `env:"WEIR_ADMIN" default:"127.0.0.1:9883" help:"Where to serve the dashboard, the admin API, metrics and health checks: HOST:PORT, https://HOST:PORT or off."`
	IO             ioDriver     `env:"WEIR_IO" name:"io" default:"netpoll" help:"The I/O driver: netpoll, or uring for io_uring where the kernel allows it."`
	EventLoops     cli.Count    `env:"WEIR_EVENT_LOOPS" default:"0" help:"Event loops; 0 is one a core."`
	SysInterval    cli.Duration `env:"WEIR_SYS_INTERVAL" default:"10s" help:"How often the $SYS topics are refreshed; 0 is no such topics."`
	LogLevel       logLevel     `env:"WEIR_LOG_LEVEL" default:"info" help:"debug, info, warn or error."`
	LogFormat      logFormat    `env:"WEIR_LOG_FORMAT" default:"text" help:"text or json."`

	Listener         ListenerSettings `embed:"" group:"Listeners"`
	TLSMaxHandshakes cli.Count        `env:"WEIR_TLS_MAX_HANDSHAKES" name:"tls-max-handshakes" group:"Listeners" default:"1024" help:"TLS handshakes under way, for all listeners; further ones wait."`

	Access         AccessSettings `embed:"" group:"Access"`
	ForeignSession conflictPolicy `env:"WEIR_FOREIGN_SESSION" group:"Access" default:"refuse" help:"When a client id has another user's persistent session: refuse the client, or replace the session."`
	HideDenials    bool           `env:"WEIR_HIDE_DENIALS" group:"Access" help:"Answer a denied PUBLISH or SUBSCRIBE with 0x80 and no reason."`

	Limits LimitSettings `embed:"" group:"Limits"`

	Cluster ClusterSettings `embed:"" group:"Cluster"`

	// Connectors can be given only in the config file.
	Connectors Connectors `kong:"-"`
}

// LimitSettings are the settings for core.Limits. The fields have the same names in both, so that a core.LimitError can
// be traced to its flag.
type LimitSettings struct {
	MaxPacketSize     cli.Size     `env:"WEIR_MAX_PACKET_SIZE" default:"16MiB" help:"Largest packet."`
	MaxConnectSize    cli.Size     `env:"WEIR_MAX_CONNECT_SIZE" default:"512KiB" help:"Largest CONNECT."`
	ConnectTimeout    cli.Duration `env:"WEIR_CONNECT_TIMEOUT" default:"10s" help:"Time to finish the CONNECT."`
	MaxKeepAlive      cli.Duration `env:"WEIR_MAX_KEEPALIVE" name:"max-keepalive" default:"0" help:"Keep alive imposed on MQTT 5 clients that ask for more; 0 imposes none."`
	MaxClientIDLength cli.Count    `env:"WEIR_MAX_CLIENT_ID_LENGTH" name:"max-client-id-length" default:"0" help:"Longest client id in bytes; 0 is any."`
	MaxTopicLevels    cli.Count    `env:"WEIR_MAX_TOPIC_LEVELS" default:"200" help:"Levels in a topic or filter."`
	MaxSubscriptions  cli.Count    `env:"WEIR_MAX_SUBSCRIPTIONS" default:"10000" help:"Subscriptions a session."`
	MaxTopicAliases   cli.Count    `env:"WEIR_MAX_TOPIC_ALIASES" default:"128" help:"Topic aliases a connection, each way."`
	ReceiveMaximum    cli.Count    `env:"WEIR_RECEIVE_MAXIMUM" default:"1024" help:"Unacknowledged QoS 1 and 2 messages from a client."`
	MaxInflight       cli.Count    `env:"WEIR_MAX_INFLIGHT" default:"1024" help:"Unacknowledged QoS 1 and 2 messages to a client."`
	RetryInterval     cli.Duration `env:"WEIR_RETRY_INTERVAL" default:"0" help:"First wait before resending to a connected 3.x client; 0 is never."`
	MaxClientOutput   cli.Size     `env:"WEIR_MAX_CLIENT_OUTPUT" default:"32MiB" help:"Unsent output in memory, for one client."`
	OutputBudget      cli.Size     `env:"WEIR_OUTPUT_BUDGET" default:"1GiB" help:"Unsent output in memory, for all clients. The default is less where memory is small."`
	InputBudget       cli.Size     `env:"WEIR_INPUT_BUDGET" default:"256MiB" help:"Unfinished and waiting packets in memory, for all clients. The default is less where memory is small."`
	MaxBacklog        cli.Size     `env:"WEIR_MAX_BACKLOG" default:"1GiB" help:"Messages on disk for one session or shared group."`
	BacklogFull       fullPolicy   `env:"WEIR_BACKLOG_FULL" default:"drop-oldest" help:"At that size: drop-oldest, or refuse the publisher."`
	MaxConnections    cli.Count    `env:"WEIR_MAX_CONNECTIONS" default:"0" help:"Connected clients; 0 is what the open-file limit allows."`
	MinFreeDisk       cli.Size     `env:"WEIR_MIN_FREE_DISK" default:"128MiB" help:"Free space below which nothing more is stored."`

	SessionBudget      cli.Size  `env:"WEIR_SESSION_BUDGET" default:"0" help:"Memory for all sessions and their wills; 0 is an eighth of the machine's."`
	SubscriptionBudget cli.Size  `env:"WEIR_SUBSCRIPTION_BUDGET" default:"0" help:"Memory for all subscriptions; 0 is an eighth of the machine's."`
	MaxRetained        cli.Count `env:"WEIR_MAX_RETAINED" default:"0" help:"Retained messages; 0 is about 3 million for each GiB of the machine's memory."`

	ControlCharacters characterPolicy `env:"WEIR_CONTROL_CHARACTERS" default:"allow" help:"In topics, filters, client ids, user names and properties: allow or refuse. They disconnect subscribers that use libmosquitto."`
}

// Core converts the settings to core.Limits.
func (s *LimitSettings) Core() core.Limits {
	return core.Limits{
		MaxPacketSize:     int(s.MaxPacketSize),
		MaxConnectSize:    int(s.MaxConnectSize),
		ConnectTimeout:    time.Duration(s.ConnectTimeout),
		MaxKeepAlive:      time.Duration(s.MaxKeepAlive),
		MaxClientIDLength: int(s.MaxClientIDLength),
		MaxTopicLevels:    int(s.MaxTopicLevels),
		MaxSubscriptions:  int(s.MaxSubscriptions),
		MaxTopicAliases:   int(s.MaxTopicAliases),
		ReceiveMaximum:    int(s.ReceiveMaximum),
		MaxInflight:       int(s.MaxInflight),
		RetryInterval:     time.Duration(s.RetryInterval),
		MaxClientOutput:   int(s.MaxClientOutput),
		OutputBudget:      int64(s.OutputBudget),
		InputBudget:       int64(s.InputBudget),
		MaxBacklog:        int64(s.MaxBacklog),
		RefuseWhenFull:    s.BacklogFull == "refuse",
		MaxConnections:    int(s.MaxConnections),
		MinFreeDisk:       int64(s.MinFreeDisk),

		SessionBudget:      int64(s.SessionBudget),
		SubscriptionBudget: int64(s.SubscriptionBudget),
		MaxRetained:        int64(s.MaxRetained),

		RefuseControlCharacters: s.ControlCharacters == "refuse",
	}
}

func (s *Settings) check(flags []*kong.Flag, from Sources) error {
	switch {
	case len(s.Listen) == 0:
		return from.Annotate("listen", errors.New("name at least one address"))
	case s.Data == "":
		return from.Annotate("data", errors.New("name a folder"))
	case s.Admin == "":
		return from.Annotate("admin", errors.New("write HOST:PORT or off"))
	case s.EventLoops > 1024:
		return from.Annotate("event-loops", errors.New("must be at most 1024"))
	case s.SysInterval != 0 && time.Duration(s.SysInterval) < time.Second:
		return from.Annotate("sys-interval", errors.New("must be at least 1s, or 0 for no $SYS topics"))
	case s.TLSMaxHandshakes == 0:
		return from.Annotate("tls-max-handshakes", errors.New("must be at least 1"))
	}
	limits := s.Limits.Core()
	err := limits.Check()
	if bad, ok := errors.AsType[*core.LimitError](err); ok {
		field := reflect.ValueOf(&s.Limits).Elem().FieldByName(bad.Field)
		for _, flag := range flags {
			if flag.Target.Addr().Equal(field.Addr()) {
				return from.Annotate(flag.Name, errors.New(bad.Problem))
			}
		}
	}
	return err
}
