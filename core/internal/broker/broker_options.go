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
	// Cluster is nil for a single broker. Connect makes its Transport, once the data folder is locked.
	Cluster *cluster.Config
	Connect func() (cluster.Transport, error)
	// SysInterval is how often $SYS/broker is refreshed, or 0 for no such topics. Version is one of them.
	SysInterval time.Duration
	Version     string
}

// Policy is the fields of core.Config that go with the hooks.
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
}
