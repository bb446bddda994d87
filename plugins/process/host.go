package process

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// call runs a host function, and returns the reply, or nil if the plugin wants none. Like accept,
// it runs on the goroutine that receives.
func (s *session) call(r *wire.Request) *wire.Reply {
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

// replyBytes bounds the replies that wait to be sent.
const replyBytes = 16 << 20

// replyWeight is never so little that replies could take more than half of the queue.
func replyWeight(r *wire.Reply) int { return max(len(r.Value), 2*replyBytes/maxPieces) }

// reply waits for room, so a plugin that does not read is not heard either. It gives up only if
// nobody is left to reply to.
func (s *session) reply(r *wire.Reply) {
	if s.replies.take(s.ctx, replyWeight(r)) == nil {
		_ = put(s.ctx, s, s.out, piece{reply: r})
	}
}

func (s *session) get(key string) ([]byte, error) {
	value, _ := s.host.Get(key)
	// Until the plugin is ready, its limit is not known.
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

// duration saturates, and leaves a negative time for the host to refuse.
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
