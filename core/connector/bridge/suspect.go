package bridge

import (
	"errors"
	"fmt"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/controlchar"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/mqttclient"
)

// A broker may refuse a message by ending the connection, and MQTT 3.x has no other way. The bridge would send that message again
// for ever. So after a connection has ended with messages inflight, the next begins with one message alone. A message that ends
// several connections in a row on its own is parked.
//
// In MQTT 5, that counts only if a DISCONNECT blames the packet, or if the message has a control character, for which Mosquitto may
// close without one. So a link that keeps failing parks no ordinary message. In MQTT 3.x, the bridge cannot tell the two apart.

// strikesToPark is how often that must happen, since a connection may also fail by chance. A DISCONNECT counts as
// two strikes.
const strikesToPark = 4

// suspect is what the last connections have shown.
type suspect struct {
	// searching is set if the last connection has ended with messages inflight.
	searching bool
	// id and position are those of the message that was alone, and strikes counts how often.
	id, position uint64
	strikes      int
	cause        error
}

func (s *suspect) is(d *core.Delivery) bool { return d.ID == s.id && d.Position == s.position }

// convicts reports whether a message is to be parked.
func (s *suspect) convicts(d *core.Delivery) bool { return s.strikes >= strikesToPark && s.is(d) }

// update is called when a connection has ended with err, and nothing uses o any more.
func (s *suspect) update(o *outbound, err error) {
	if !o.greeted {
		return
	}
	before := *s
	*s = suspect{searching: len(o.inflight) > 0}
	var alone *core.Delivery
	for _, f := range o.inflight {
		alone = f.delivery
	}
	if !before.searching || o.acknowledged > 0 || len(o.inflight) != 1 || alone == nil {
		return
	}
	s.id, s.position = alone.ID, alone.Position
	s.cause = fmt.Errorf("the connection ends whenever this message is sent: %w", err)
	switch mqttclient.Reason(err) {
	case mqtt.MalformedPacket, mqtt.ProtocolError, mqtt.NotAuthorized, mqtt.TopicNameInvalid, mqtt.PacketTooLarge, mqtt.PayloadFormatInvalid:
		s.strikes = strikesToPark / 2
	default:
		if !errors.Is(err, dial.ErrClosed) || o.version == mqtt.V5 && !hasControlCharacter(alone) {
			return
		}
		s.strikes = 1
	}
	if before.is(alone) {
		s.strikes += before.strikes
	}
}

func hasControlCharacter(d *core.Delivery) bool {
	_, found := controlchar.InMessage([]byte(d.Topic), d.Properties)
	return found
}
