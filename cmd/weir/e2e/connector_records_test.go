package e2e

import (
	"fmt"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// sinkRecord is a message as a sink has delivered it.
type sinkRecord struct {
	id, topic string
	qos       mqtt.QoS
	payload   []byte
}

// checkRecords checks that a sink has delivered each feed's messages in order and with no gap. It returns how many records repeat
// the id of an earlier record.
//
// A QoS 1 message may have several ids, since its feed may have published it again. A QoS 2 message must always have the same id.
func (l *connectorLoad) checkRecords(records []sinkRecord) (repeats int) {
	l.t.Helper()
	arrived, byID := newDeliveries("t/#", l.feeds), map[string]feedMessage{}
	for _, r := range records {
		m, err := parseFeedMessage(&Packet{
			Text:    fmt.Sprintf("%s %.20q at QoS %d", r.topic, r.payload, r.qos),
			Publish: mqtt.Publish{Topic: []byte(r.topic), Payload: r.payload, QoS: r.qos},
		})
		Must(l.t, err)
		switch earlier, again := byID[r.id]; {
		case !again:
			byID[r.id] = m
			Must(l.t, arrived.record(m, r.qos))
		case earlier != m:
			l.t.Fatalf("%v and %v both have the id %q", earlier, m, r.id)
		default:
			repeats++
		}
	}
	if m, some := arrived.firstMissing(); some {
		l.t.Fatalf("%v: %v", errLost, m)
	}
	l.t.Logf("%d records, of which %d are repeats", len(records), repeats)
	return repeats
}
