package broker

import (
	"log/slog"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/plugins"
)

// Options configures a broker. The core package documents the limits, fills in their
// defaults and checks them.
type Options struct {
	Store  store.Options
	Logger *slog.Logger
	Clock  Clock
	Limits
	// Hooks may be nil.
	Hooks *plugins.Chain
	Policy
	// Cluster is nil for a single broker. For a node, New calls Connect to make Cluster.Transport, after it has locked
	// the data folder.
	Cluster *cluster.Config
	Connect func() (cluster.Transport, error)
	// SysInterval is how often the $SYS/broker topics are refreshed. If it is 0, there are no such topics. Version is
	// published in $SYS/broker/version.
	SysInterval time.Duration
	Version     string
}

// Policy has the fields of core.Config that say how authentication and authorization are applied.
type Policy struct {
	AllowAnonymous, ReplaceForeignSessions, HideDenials bool
}

// Limits mirrors core.Limits, field for field.
type Limits struct {
	MaxPacketSize     int
	MaxConnectSize    int
	ConnectTimeout    time.Duration
	MaxKeepAlive      time.Duration
	MaxClientIDLength int
	MaxTopicLevels    int
	MaxSubscriptions  int
	MaxTopicAliases   int
	ReceiveMaximum    int
	MaxInflight       int
	RetryInterval     time.Duration
	MaxClientOutput   int
	OutputBudget      int64
	MaxBacklog        int64
	RefuseWhenFull    bool
	MaxConnections    int
	MinFreeDisk       int64
	InputBudget       int64

	SessionBudget      int64
	SubscriptionBudget int64
	MaxRetained        int64

	RefuseControlCharacters bool
}
