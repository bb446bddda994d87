package admin

import (
	"bytes"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/internal/histogram"
)

func (s *Server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	handler := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	// Scrapes need no token, and many at once would take the cores from the event loops. They run one at a time, but not as
	// admin work, since they must not wait for listings.
	scraping := semaphore.NewWeighted(1)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := bufferedReply{ResponseWriter: w, status: http.StatusOK}
		if err := scraping.Acquire(r.Context(), 1); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		func() {
			defer scraping.Release(1)
			handler.ServeHTTP(&reply, r)
		}()
		w.WriteHeader(reply.status)
		_, _ = reply.body.WriteTo(w) // fails only if the client has disconnected
	})
}

// bufferedReply keeps a reply in memory, so that a slow client does not delay the next scrape.
type bufferedReply struct {
	http.ResponseWriter
	status int
	body   bytes.Buffer
}

func (b *bufferedReply) WriteHeader(status int)      { b.status = status }
func (b *bufferedReply) Write(p []byte) (int, error) { return b.body.Write(p) }

// collector reads the broker's figures at each scrape. Users rely on the metrics' names, so the
// names must not change.
type collector struct{ *Server }

// Describe sends nothing, which tells the registry that the set of metrics can change, as it does
// with the plugins.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	to, ready := scrape(out), 0.0
	if c.Engine.Ready() == nil {
		ready = 1
	}
	to.value("ready", "1 if the broker takes all work, as /readyz says.", ready)
	to.value("build_info", "Always 1, with the versions as labels.", 1, "version", c.Version, "goversion", runtime.Version())
	c.collectCounts(to)
	c.collectUsage(to)
	queueFull, writeFailed := asynclog.Lost()
	for cause, n := range map[string]int64{"queue_full": queueFull, "write_failed": writeFailed} {
		to.value("log_lines_lost_total", "Log lines that were lost, because the log was not taking them.", float64(n), "cause", cause)
	}
	for _, l := range c.Engine.Listeners() {
		to.value("listener_connections", "Connections of a listener, with those in their handshake.", float64(l.Connections), "listener", l.Address)
	}
	delivery, commit := c.Engine.Latencies()
	to.histogram("delivery_duration_seconds", "Time from reading a PUBLISH to writing it to a subscriber, for a sample of the messages.", delivery)
	to.histogram("commit_duration_seconds", "Time to write one batch of the journal, with its fsync.", commit)
	c.collectPlugins(to)
	c.collectConnectors(to)
	c.collectCluster(to)
}

func (c collector) collectCluster(to scrape) {
	cluster := c.Engine.Cluster()
	if cluster == nil {
		return
	}
	serving := 0.0
	for _, m := range cluster.Members {
		if m.State == adminapi.MemberServing {
			serving++
		}
		to.value("cluster_member_info", "Always 1, for each node that has ever joined, with its state.", 1, "node", m.Name, "state", m.State)
		to.value("cluster_lag_entries", "Entries of the journal that a node has yet to apply.", float64(m.Lag), "node", m.Name)
	}
	to.value("cluster_info", "Always 1, with this node and the journal's leader, which is empty while there is none.", 1, "node", cluster.Node, "leader", cluster.Leader)
	to.value("cluster_feature_level", "The least feature level of all nodes that have ever joined.", float64(cluster.FeatureLevel))
	to.value("cluster_members", "Nodes that are serving.", serving)
	current := 0.0
	for _, kept := range cluster.Copies {
		if kept.Current {
			current++
		}
	}
	to.value("cluster_journal_copies", "Copies of the journal that are current. With fewer than 3, the next failure stops the cluster.", current)
	to.value("cluster_journal_bytes", "Size of the journal.", float64(cluster.JournalBytes))
}

func (c collector) collectCounts(to scrape) {
	n := c.Engine.Counts()
	for _, m := range []struct {
		name, help string
		value      int64
	}{
		{"connections", "Clients that are connected.", n.Connections},
		{"peak_connections", "The most clients that have been connected at once.", n.PeakConnections},
		{"sessions", "Sessions, with those that are offline.", n.Sessions},
		{"subscriptions", "Subscriptions of all sessions.", n.Subscriptions},
		{"retained_messages", "Retained messages.", n.Retained},
		{"queued_messages", "Messages on disk, once for each session or shared group that has them.", n.Queued},
		{"buffered_bytes", "Output in memory on its way to clients.", n.BufferedBytes},
		{"input_bytes", "Input in memory that is unfinished, or waits for the disk or a plugin.", n.InputBytes},
		{"disk_bytes", "Size of the store.", n.DiskBytes},
		{"connects_total", "Connections that were admitted.", n.Connects},
		{"sessions_expired_total", "Sessions that expired while offline.", n.SessionsExpired},
		{"messages_received_total", "PUBLISH packets received.", n.MessagesReceived},
		{"messages_sent_total", "PUBLISH packets sent.", n.MessagesSent},
		{"messages_dropped_total", "Deliveries that were given up: shed, trimmed, expired, too large, or discarded with their session.", n.MessagesDropped},
		{"packets_received_total", "MQTT packets received.", n.PacketsReceived},
		{"packets_sent_total", "MQTT packets sent.", n.PacketsSent},
		{"received_bytes_total", "MQTT bytes received, without TLS or WebSocket.", n.BytesReceived},
		{"sent_bytes_total", "MQTT bytes sent, without TLS or WebSocket.", n.BytesSent},
	} {
		to.value(m.name, m.help, float64(m.value))
	}
	for name, count := range n.Incidents {
		to.value("incidents_total", "Refusals, drops and forced disconnections, under their names in the log.", float64(count), "incident", name)
	}
}

func (c collector) collectUsage(to scrape) {
	for _, u := range c.Engine.Usage() {
		to.value("limit_used", "How much of a limit that all clients share is in use, in the unit of its setting.", float64(u.Used), "setting", u.Setting)
		if u.Limit != 0 {
			to.value("limit", "The value of a limit that all clients share.", float64(u.Limit), "setting", u.Setting)
		}
	}
}

func (c collector) collectPlugins(to scrape) {
	for _, p := range c.Plugins.Stats() {
		for _, h := range p.Hooks {
			labels := []string{"plugin", p.Name, "hook", h.Kind.String()}
			to.value("plugin_calls_total", "Calls of a plugin's hook.", float64(h.Calls), labels...)
			to.value("plugin_denials_total", "Calls that a plugin denied, or whose message it dropped.", float64(h.Denials), labels...)
			to.value("plugin_errors_total", "Calls that failed or timed out.", float64(h.Errors), labels...)
			to.histogram("plugin_call_duration_seconds", "Time until a plugin answered, estimated from a sample for calls that do not wait.", h.Latency, labels...)
		}
		for name, count := range p.Counters {
			to.value("plugin_custom_total", "The counters that a plugin keeps itself.", float64(count), "plugin", p.Name, "name", name)
		}
	}
}

// scrape receives the metrics of one scrape. Its methods take labels as alternating names and values.
type scrape chan<- prometheus.Metric

func (to scrape) value(name, help string, value float64, labels ...string) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	to <- prometheus.MustNewConstMetric(newDesc(name, help, labels), kind, value)
}

func (to scrape) histogram(name, help string, h histogram.Snapshot, labels ...string) {
	buckets, below := make(map[float64]uint64, len(histogram.Bounds)), uint64(0)
	for i, bound := range histogram.Bounds {
		below += h.Counts[i]
		buckets[bound.Seconds()] = below
	}
	to <- prometheus.MustNewConstHistogram(newDesc(name, help, labels), h.Count(), h.Sum.Seconds(), buckets)
}

func newDesc(name, help string, pairs []string) *prometheus.Desc {
	labels := prometheus.Labels{}
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = labelValue(pairs[i+1])
	}
	return prometheus.NewDesc("weir_"+name, help, nil, labels)
}

// labelValue quotes a string that is not UTF-8, as a file name may be. It also quotes a string that
// begins with a quote, so that different strings never get the same label.
func labelValue(s string) string {
	if !utf8.ValidString(s) || strings.HasPrefix(s, `"`) {
		return strconv.Quote(s)
	}
	return s
}
