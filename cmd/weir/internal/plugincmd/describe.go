package plugincmd

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// This file formats the output of weir plugin test. All text from a plugin or a file is quoted.

func describeSample(s *sample, c *hook.Client) string {
	switch {
	case s.kind == hook.Authenticate && s.Method != "":
		return fmt.Sprintf("method %s data %s", clip(s.Method, 30), clip(s.Data, 30))
	case s.kind == hook.Authenticate && s.Password != nil:
		return fmt.Sprintf("user %s password %s", clip(c.Username, 30), clip(*s.Password, 30))
	case s.kind == hook.Authenticate:
		return fmt.Sprintf("user %s, no password", clip(c.Username, 30))
	case s.Topic == "":
		return "client " + clip(c.ID, 30)
	case s.kind&publishHooks != 0:
		return clip(s.Topic, 40) + " " + clip(string(s.Payload), 30)
	}
	return clip(s.Topic, 40)
}

// clip quotes up to limit characters of text, and adds an ellipsis if there are more.
func clip(text string, limit int) string {
	quoted := fmt.Sprintf("%.*q", limit, text)
	if utf8.RuneCountInString(text) > limit {
		quoted += "…"
	}
	return quoted
}

// describeVerdict returns the outcome of a call, which is one of outcomes, and a text with the outcome and its details.
// The broker allows an access that no plugin denies, so a pass on an access is reported as "allow".
func describeVerdict(s *sample, c *plugins.Call) (outcome, text string) {
	v := &c.Verdict
	var details []string
	note := func(show bool, format string, args ...any) {
		if show {
			details = append(details, fmt.Sprintf(format, args...))
		}
	}
	outcome = v.Decision.String()
	switch {
	case c.Err != nil:
		return "error", fmt.Sprintf("error, which denies: %q", c.Err)
	case s.kind&hook.Events != 0:
		return "pass", "done"
	case v.Decision == hook.Denied:
		note(v.Code != 0, "0x%02X", v.Code)
		note(v.Reason != "", "%q", v.Reason)
		note(v.Note != "", "note %q", v.Note)
	case v.Decision == hook.Dropped:
	case s.kind == hook.Authenticate:
		note(true, "user %q", c.Client.Username)
		note(len(c.Client.Attributes) > 0, "attributes %q", c.Client.Attributes)
		note(len(c.Login.Reply) > 0, "reply %q", c.Login.Reply)
		note(!c.Login.Expires.IsZero(), "until %s", c.Login.Expires.Format(time.RFC3339))
	default:
		outcome = "allow"
		note(s.kind == hook.AuthorizeSubscribe, "at QoS %d", c.Access.QoS)
		note(c.Changed, "as %s", describeMessage(&c.Message))
	}
	return outcome, strings.Join(append([]string{outcome}, details...), " ")
}

func describeMessage(m *hook.Message) string {
	text, p := fmt.Sprintf("%q %s QoS %d", m.Topic, clip(string(m.Payload), 200), m.QoS), &m.Properties
	for _, part := range []struct {
		show bool
		text string
	}{
		{m.Retain, "retained"},
		{p.UTF8, "UTF-8"},
		{p.Expires, fmt.Sprintf("expiry %d s", p.Expiry)},
		{p.ContentType != "", fmt.Sprintf("content type %q", p.ContentType)},
		{p.ResponseTopic != "", fmt.Sprintf("response topic %q", p.ResponseTopic)},
		{len(p.CorrelationData) > 0, fmt.Sprintf("correlation data %q", p.CorrelationData)},
		{len(p.User) > 0, fmt.Sprintf("properties %q", p.User)},
	} {
		if part.show {
			text += ", " + part.text
		}
	}
	return text
}
