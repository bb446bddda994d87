package bridge

import (
	"context"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// In MQTT 3.x, every SUBSCRIBE brings the other broker's retained messages again [MQTT-3.8.4-3]. After an outage, those would
// overwrite the newer ones here, whose copies are still in the backlog. So if the other broker has kept the session, the bridge
// sends its backlog first. It still subscribes afterwards, since that session may be one that never got as far as a SUBSCRIBE.

// postponeSubscribe sets l.postponed if the SUBSCRIBE has to wait. The filters must be those of the last connection.
func (l *link) postponeSubscribe(ctx context.Context) {
	if l.version == mqtt.V5 || !l.remote.Connack().SessionPresent || len(l.in.routes) == 0 {
		return
	}
	consumers, _ := l.attempt.Broker.Consumers(ctx) // without an answer, the bridge subscribes at once
	for _, c := range consumers {
		if c.Name == l.bridge.name {
			l.postponed = c.Backlog
		}
	}
}

// subscribeAfterBacklog handles the other broker's packets until a postponed SUBSCRIBE is due, and then sends it.
func (l *link) subscribeAfterBacklog(ctx context.Context) error {
	if l.postponed == 0 {
		return nil
	}
	o, taken, takenAt := l.out, int64(0), time.Now()
	err := l.in.receiveUntil(ctx, func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.taken > taken {
			taken, takenAt = o.taken, time.Now()
		}
		// Some messages get no answer, such as those that have expired. The answer to a keep alive ping then ends the wait.
		return taken >= l.postponed || time.Since(takenAt) > l.bridge.config.KeepAlive
	})
	if err != nil {
		return err
	}
	l.postponed = 0
	return l.subscribe(ctx, l.in.routes.filters())
}
