package wasm

import (
	"errors"
	"fmt"
	"strings"

	"github.com/weirmq/weir/wasm/internal/meter"
)

// trap is the value that a host function panics with to end the guest's call. wazero recovers the panic.
type trap struct{ error }

func trapf(format string, args ...any) trap { return trap{fmt.Errorf(format, args...)} }

const maxFrames = 8

// explain turns wazero's error into one line, with the cause and the innermost stack frames.
func (in *instance) explain(err error) error {
	text, trace, _ := strings.Cut(err.Error(), "\nwasm stack trace:\n")
	var cause error
	if t, ok := errors.AsType[trap](err); ok {
		cause = t.error
	} else {
		if _, after, found := strings.Cut(text, "wasm error: "); found {
			text = after
		}
		cause = errors.New("it trapped: " + text)
	}
	if in.memory.refused {
		cause = fmt.Errorf("it ran out of memory, of which it may have %s, and then %w", size(in.plugin.Memory), cause)
	}
	if reason := in.reason; reason != "" { // the SDKs put the message of a panic here
		cause = fmt.Errorf("%w (%.200q)", cause, reason)
	}
	if frames := frames(trace); len(frames) > 0 {
		return fmt.Errorf("%w; in %s", cause, strings.Join(frames, " < "))
	}
	return cause
}

func frames(trace string) (names []string) {
	for line := range strings.Lines(trace) {
		end := strings.LastIndexByte(line, '(')
		if end < 0 || len(names) == maxFrames {
			break
		}
		name := strings.TrimPrefix(strings.TrimSpace(line[:end]), ".")
		if !strings.HasPrefix(name, meter.ImportModule) && (len(names) == 0 || names[len(names)-1] != name) {
			names = append(names, name)
		}
	}
	return names
}
