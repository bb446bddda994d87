package main

import (
	"time"

	"github.com/weirmq/weir/core"
)

// settings is all that configures the broker. Each field is a flag (--max-keepalive), a
// variable (WEIR_MAX_KEEPALIVE) and a key of the config file (max_keepalive).
type settings struct {
	Listen         []string  `env:"WEIR_LISTEN" default:"127.0.0.1:1883" placeholder:"ADDR" help:"Where to accept clients: HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL with optional ?key=value&… for it alone. Repeatable. Default: ${default}."`
	Data           string    `env:"WEIR_DATA" default:"./weir-data" help:"The data folder."`
	AllowAnonymous bool      `env:"WEIR_ALLOW_ANONYMOUS" help:"Admit clients without a user name, and listen beyond loopback without authentication."`
	Admin          string    `env:"WEIR_ADMIN" default:"127.0.0.1:9883" help:"Where to serve the dashboard, the admin API, metrics and health checks: HOST:PORT, https://HOST:PORT or off."`
	IO             ioDriver  `env:"WEIR_IO" name:"io" default:"netpoll" help:"The I/O driver: netpoll, or uring for io_uring where the kernel allows it."`
	EventLoops     count     `env:"WEIR_EVENT_LOOPS" default:"0" help:"Event loops; 0 is one a core."`
	SysInterval    duration  `env:"WEIR_SYS_INTERVAL" default:"10s" help:"How often the $SYS topics are refreshed; 0 is no such topics."`
	LogLevel       logLevel  `env:"WEIR_LOG_LEVEL" default:"info" help:"debug, info, warn or error."`
	LogFormat      logFormat `env:"WEIR_LOG_FORMAT" default:"text" help:"text or json."`

	Listener         listenerSettings `embed:"" group:"Listeners"`
	TLSMaxHandshakes count            `env:"WEIR_TLS_MAX_HANDSHAKES" name:"tls-max-handshakes" group:"Listeners" default:"1024" help:"TLS handshakes under way, for all listeners; further ones wait."`

	Access         accessSettings `embed:"" group:"Access"`
	ForeignSession conflictPolicy `env:"WEIR_FOREIGN_SESSION" group:"Access" default:"refuse" help:"When a client id has another user's persistent session: refuse the client, or replace the session."`
	HideDenials    bool           `env:"WEIR_HIDE_DENIALS" group:"Access" help:"Answer a denied PUBLISH or SUBSCRIBE with 0x80 and no reason."`

	Limits limitSettings `embed:"" group:"Limits"`

	Cluster clusterSettings `embed:"" group:"Cluster"`
}

// limitSettings has the field names of core.Limits, by which its errors are traced back.
type limitSettings struct {
	MaxPacketSize     size       `env:"WEIR_MAX_PACKET_SIZE" default:"16MiB" help:"Largest packet."`
	MaxConnectSize    size       `env:"WEIR_MAX_CONNECT_SIZE" default:"512KiB" help:"Largest CONNECT."`
	ConnectTimeout    duration   `env:"WEIR_CONNECT_TIMEOUT" default:"10s" help:"Time to finish the CONNECT."`
	MaxKeepAlive      duration   `env:"WEIR_MAX_KEEPALIVE" name:"max-keepalive" default:"0" help:"Keep alive imposed on MQTT 5 clients that ask for more; 0 imposes none."`
	MaxClientIDLength count      `env:"WEIR_MAX_CLIENT_ID_LENGTH" name:"max-client-id-length" default:"0" help:"Longest client id in bytes; 0 is any."`
	MaxTopicLevels    count      `env:"WEIR_MAX_TOPIC_LEVELS" default:"200" help:"Levels in a topic or filter."`
	MaxSubscriptions  count      `env:"WEIR_MAX_SUBSCRIPTIONS" default:"10000" help:"Subscriptions a session."`
	MaxTopicAliases   count      `env:"WEIR_MAX_TOPIC_ALIASES" default:"128" help:"Topic aliases a connection, each way."`
	ReceiveMaximum    count      `env:"WEIR_RECEIVE_MAXIMUM" default:"1024" help:"Unacknowledged QoS 1 and 2 messages from a client."`
	MaxInflight       count      `env:"WEIR_MAX_INFLIGHT" default:"1024" help:"Unacknowledged QoS 1 and 2 messages to a client."`
	RetryInterval     duration   `env:"WEIR_RETRY_INTERVAL" default:"0" help:"First wait before resending to a connected 3.x client; 0 is never."`
	MaxClientOutput   size       `env:"WEIR_MAX_CLIENT_OUTPUT" default:"32MiB" help:"Unsent output in memory, for one client."`
	OutputBudget      size       `env:"WEIR_OUTPUT_BUDGET" default:"1GiB" help:"Unsent output in memory, for all clients. The default is less where memory is small."`
	InputBudget       size       `env:"WEIR_INPUT_BUDGET" default:"256MiB" help:"Unfinished and waiting packets in memory, for all clients. The default is less where memory is small."`
	MaxBacklog        size       `env:"WEIR_MAX_BACKLOG" default:"1GiB" help:"Messages on disk for one session or shared group."`
	BacklogFull       fullPolicy `env:"WEIR_BACKLOG_FULL" default:"drop-oldest" help:"At that size: drop-oldest, or refuse the publisher."`
	MaxConnections    count      `env:"WEIR_MAX_CONNECTIONS" default:"0" help:"Connected clients; 0 is what the open-file limit allows."`
	MinFreeDisk       size       `env:"WEIR_MIN_FREE_DISK" default:"128MiB" help:"Free space below which nothing more is stored."`
}

func (s *limitSettings) limits() core.Limits {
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
	}
}
