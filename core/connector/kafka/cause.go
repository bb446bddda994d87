package kafka

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"
)

// causeLog is a [kgo.Logger] that keeps the last failure. franz-go retries most failures, and in the end may return only
// a timeout, an EOF or the fact that the retries are used up. Its log is the only place that has the cause.
type causeLog struct{ last atomic.Pointer[string] }

// Level is the debug level, since only that level has the errors of produce requests that are retried.
func (l *causeLog) Level() kgo.LogLevel { return kgo.LogLevelDebug }

// retriedError finds the name and the description of such an error, in a summary such as "t[0{retrying@-1,3(NAME: text)}]".
var retriedError = regexp.MustCompile(`retrying@[-\d,]+\((.*?)\)\}`)

func (l *causeLog) Log(level kgo.LogLevel, message string, keysAndValues ...any) {
	for _, value := range keysAndValues {
		switch value := value.(type) {
		case error:
			if level <= kgo.LogLevelWarn && !errors.Is(value, context.Canceled) && !errors.Is(value, kgo.ErrClientClosed) {
				l.last.Store(new(message + ": " + value.Error()))
			}
		case string:
			if message != "produced" {
				continue
			}
			if match := retriedError.FindStringSubmatch(value); match != nil {
				l.last.Store(&match[1])
			}
		}
	}
}

func (l *causeLog) clear() { l.last.Store(nil) }

// outage returns the error for a Write or a Ping that has failed, with the cause from the log and without the password.
func (w *writer) outage(ctx context.Context, action string, err error) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	text := err.Error()
	switch cause := w.causes.last.Load(); {
	case cause == nil && errors.Is(err, io.EOF):
		text += ": the server closed the connection; if it is running, check the TLS and SASL settings and the password"
	case cause == nil:
	case strings.HasSuffix(*cause, text):
		text = *cause
	case !strings.HasSuffix(text, (*cause)[strings.LastIndex(*cause, ":")+1:]): // otherwise err has the cause already
		text += "; last failure: " + *cause
	}
	// A server chooses the text of a SASL error.
	if w.sink.password != "" {
		text = strings.ReplaceAll(text, w.sink.password, "***")
	}
	return fmt.Errorf("%s topic %s: %s", action, w.sink.topic, text)
}
