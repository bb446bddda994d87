package broker

import (
	"math"
	"runtime/metrics"
	"strconv"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/internal/adminapi"
)

// sysTree is the topics below $SYS/broker, under Mosquitto's names. Subscribers see them as retained,
// but they stay in memory: an idle broker writes nothing, and no stale figure outlasts a restart.
type sysTree struct {
	interval time.Duration
	version  string
	// values is guarded by retainMu. The rest is the ticker's own.
	values    []*store.Message
	refreshed time.Duration
	loads     map[string]*load
}

// load is a count's rate a minute, averaged like a system's load over each of loadMinutes.
type load struct {
	count    int64
	averages [len(loadMinutes)]float64
}

var loadMinutes = [...]int{1, 5, 15}

func (l *load) update(count int64, elapsed time.Duration) {
	rate := float64(count-l.count) / elapsed.Minutes()
	for i, minutes := range loadMinutes {
		l.averages[i] = rate + (l.averages[i]-rate)*math.Exp(-elapsed.Minutes()/float64(minutes))
	}
	l.count = count
}

func (b *Broker) refreshSys(now instant) {
	s := &b.sys
	// Counting whole intervals keeps a late tick from putting off all that follow.
	if s.interval == 0 || s.loads != nil && now.uptime/s.interval == s.refreshed/s.interval {
		return
	}
	values := s.measure(b.Stats(), now.uptime)
	b.retainMu.Lock()
	s.values = values
	b.retainMu.Unlock()
	for _, m := range values {
		b.routeOffLoop(m, &origin{nodeLocal: true}, now.wall)
	}
}

func (s *sysTree) measure(c adminapi.Counts, uptime time.Duration) (values []*store.Message) {
	add := func(name, value string) {
		values = append(values, (&store.Message{Topic: []byte("$SYS/broker/" + name), Payload: []byte(value), Retain: true}).Keep())
	}
	type count struct {
		name string
		n    int64
	}
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	add("version", "weir version "+s.version)
	add("uptime", strconv.Itoa(int(uptime.Seconds()))+" seconds")
	for _, v := range []count{
		{"clients/total", c.Sessions},
		{"clients/maximum", c.PeakConnections},
		{"clients/connected", c.Connections},
		{"clients/disconnected", max(c.Sessions-c.Connections, 0)},
		{"clients/expired", c.SessionsExpired},
		{"messages/received", c.PacketsReceived},
		{"messages/sent", c.PacketsSent},
		{"messages/stored", c.Retained + c.Queued},
		{"bytes/received", c.BytesReceived},
		{"bytes/sent", c.BytesSent},
		{"publish/messages/received", c.MessagesReceived},
		{"publish/messages/sent", c.MessagesSent},
		{"publish/messages/dropped", c.MessagesDropped},
		{"subscriptions/count", c.Subscriptions},
		{"retained messages/count", c.Retained},
		{"heap/current", int64(heap[0].Value.Uint64())},
	} {
		add(v.name, strconv.FormatInt(v.n, 10))
	}
	if s.loads == nil {
		s.loads = map[string]*load{}
	}
	for _, v := range []count{
		{"messages/received", c.PacketsReceived},
		{"messages/sent", c.PacketsSent},
		{"bytes/received", c.BytesReceived},
		{"bytes/sent", c.BytesSent},
		{"publish/received", c.MessagesReceived},
		{"publish/sent", c.MessagesSent},
		{"publish/dropped", c.MessagesDropped},
		{"connections", c.Connects},
	} {
		if l := s.loads[v.name]; l != nil {
			l.update(v.n, uptime-s.refreshed)
		} else {
			s.loads[v.name] = &load{count: v.n}
		}
		for i, average := range s.loads[v.name].averages {
			add("load/"+v.name+"/"+strconv.Itoa(loadMinutes[i])+"min", strconv.FormatFloat(average, 'f', 2, 64))
		}
	}
	s.refreshed = uptime
	return values
}

// maxSysFilters bounds the filters of one SUBSCRIBE that are sent the current values, all under
// retainMu. It is several times the number of topics; any further ones wait for the next refresh.
const maxSysFilters = 256

// send gives a new subscription the current values. It needs retainMu and the client's mutex.
func (s *sysTree) send(cl *client, sub store.Subscription, now store.Time) {
	terms := store.DeliveryOptions{Retain: true}
	if sub.ID != 0 {
		terms.IDs = []uint32{sub.ID}
	}
	for _, m := range s.values {
		if matches, _ := topic.Seek(sub.Filter, borrowString(m.Topic)); matches {
			cl.session.Deliver(m, &terms, now)
		}
	}
}
