package hookcall

import (
	"cmp"
	"errors"

	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/plugins"
)

// Weight is about how many bytes of memory a call holds.
func Weight(call *plugins.Call) int {
	const overhead = 512
	return overhead + len(call.Access.Topic) + len(call.Message.Payload)
}

// TotalWeight adds up the Weight of calls.
func TotalWeight(calls []*plugins.Call) (n int) {
	for _, call := range calls {
		n += Weight(call)
	}
	return n
}

// Unavailable reports whether a call was denied only because a plugin is not answering, so that it is worth repeating.
func Unavailable(call *plugins.Call) bool { return errors.Is(call.Err, plugins.ErrUnavailable) }

// DenialCause returns why a call was denied, for the operator's log. The text is a copy.
func DenialCause(call *plugins.Call) string {
	if call.Err != nil {
		return asynclog.Cut(call.Err.Error(), 4<<10)
	}
	return asynclog.Cut(cmp.Or(call.Verdict.Note, call.Verdict.Reason, "no reason was given"), 4<<10)
}
