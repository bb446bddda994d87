package process

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// callHost runs a host function for the plugin. It returns the reply, or nil if the plugin wants no
// reply. Like handleReady, it runs on the goroutine that receives from the stream.
func (s *session) callHost(r *wire.Request) *wire.Reply {
	var (
		value []byte
		sum   int64
		err   error
	)
	switch f := r.Function.(type) {
	case *wire.Request_Log_:
		s.host.Log(hook.Level(min(f.Log.Level, uint32(hook.Error))), string(f.Log.Text))
	case *wire.Request_Get_:
		value, err = s.get(string(f.Get.Key))
	case *wire.Request_Set_:
		err = s.host.Set(string(f.Set.Key), f.Set.Value, duration(f.Set.TtlMs))
	case *wire.Request_Delete_:
		s.host.Delete(string(f.Delete.Key))
	case *wire.Request_Increment_:
		sum, err = s.host.Increment(string(f.Increment.Key), f.Increment.Delta, duration(f.Increment.TtlMs))
	case *wire.Request_Count_:
		err = s.host.Count(string(f.Count.Name), f.Count.Delta)
	case *wire.Request_Publish_:
		err = s.publish(f.Publish)
	default:
		err = fmt.Errorf("%w: this version of Weir does not know the function", hook.ErrInvalid)
	}
	if r.Id == 0 {
		return nil
	}
	reply := &wire.Reply{Id: r.Id, Value: value, Sum: sum}
	if err != nil {
		reply.Status, reply.Error = statusOf(err), []byte(err.Error())
	}
	return reply
}

// replyBytes limits the total size of the replies in the send queue.
const replyBytes = 16 << 20

// replyWeight returns how much of replyBytes a reply takes. The weight has a minimum, so that small
// replies cannot fill more than half of the send queue.
func replyWeight(r *wire.Reply) int { return max(len(r.Value), 2*replyBytes/maxOutgoing) }

// reply queues a reply, and waits for room if necessary. So if a plugin stops reading, the broker
// stops reading from that plugin too. reply gives up only when the session ends.
func (s *session) reply(r *wire.Reply) {
	if s.replies.acquire(s.ctx, replyWeight(r)) == nil {
		_ = put(s.ctx, s, s.out, outgoing{reply: r})
	}
}

func (s *session) get(key string) ([]byte, error) {
	value, _ := s.host.Get(key)
	// maxMessage is 0 until the plugin's setup has ended.
	if s.maxMessage != 0 && !s.fits(len(value)) {
		return nil, fmt.Errorf("%w: the value takes %d bytes, and the plugin accepts messages of up to %d", hook.ErrInvalid, len(value), s.maxMessage)
	}
	return value, nil
}

func (s *session) publish(p *wire.Request_Publish) error {
	if s.maxMessage == 0 {
		return fmt.Errorf("%w: the plugin's setup has not ended", hook.ErrForbidden)
	}
	return s.host.Publish(hook.Kind(p.Hook).Context(s.ctx), wire.DecodeMessage(p.Message))
}

// duration converts milliseconds to a Duration without overflow. A negative value stays negative,
// so that the host refuses it.
func duration(milliseconds int64) time.Duration {
	return time.Duration(min(max(milliseconds, -1), math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
}

func statusOf(err error) wire.Status {
	switch {
	case errors.Is(err, hook.ErrFull):
		return wire.Status_STATUS_FULL
	case errors.Is(err, hook.ErrForbidden):
		return wire.Status_STATUS_FORBIDDEN
	default:
		return wire.Status_STATUS_INVALID
	}
}
