// Package systopics builds the messages of the topics below $SYS/broker, under Mosquitto's names.
package systopics

import (
	"math"
	"runtime/metrics"
	"strconv"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// Meter turns the broker's counts into messages, and keeps the averages between two measurements.
// It is for one goroutine.
type Meter struct {
	// Interval is the time between two measurements, or 0 for none.
	Interval time.Duration
	// Version is the broker's.
	Version string

	measuredAt time.Duration
	loads      map[string]*load
}

// Due reports whether it is time to call Measure. It counts whole intervals since the start, so that one late
// measurement does not delay all that follow.
func (s *Meter) Due(uptime time.Duration) bool {
	return s.Interval != 0 && (s.loads == nil || uptime/s.Interval != s.measuredAt/s.Interval)
}

// load is the rate per minute at which a count grows. Like a system's load, it is an exponential average over
// each of the periods in loadMinutes.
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

// Measure returns a message for each topic. The messages own their bytes, and have the retain flag.
func (s *Meter) Measure(c adminapi.Counts, uptime time.Duration) (values []*store.Message) {
	add := func(name, value string) {
		values = append(values, (&store.Message{Topic: []byte("$SYS/broker/" + name), Payload: []byte(value), Retain: true}).Keep())
	}
	type count struct {
		name string
		n    int64
	}
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	add("version", "weir version "+s.Version)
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
			l.update(v.n, uptime-s.measuredAt)
		} else {
			s.loads[v.name] = &load{count: v.n}
		}
		for i, average := range s.loads[v.name].averages {
			add("load/"+v.name+"/"+strconv.Itoa(loadMinutes[i])+"min", strconv.FormatFloat(average, 'f', 2, 64))
		}
	}
	s.measuredAt = uptime
	return values
}
