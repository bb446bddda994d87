package broker

import (
	"log/slog"
	"strings"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// denialReason returns the reason code and the Reason String that tell a client of a denied call, in a packet of type
// t.
func (b *Broker) denialReason(call *plugins.Call, t mqtt.Type) (reason mqtt.Reason, why string) {
	reason = mqtt.Reason(call.Verdict.Code)
	switch {
	case hookcall.Unavailable(call) && t == mqtt.CONNACK:
		return mqtt.ServerUnavailable, "a plugin is not answering"
	case hookcall.Unavailable(call):
		return mqtt.ImplementationSpecificError, "a plugin is not answering"
	case b.policy.HideDenials && t != mqtt.CONNACK && t != mqtt.DISCONNECT:
		return mqtt.UnspecifiedError, ""
	case !reason.Failed() || !reason.ValidIn(t):
		reason = mqtt.NotAuthorized
	}
	// A Reason String must be UTF-8 without U+0000 [MQTT-1.5.4-1], [MQTT-1.5.4-2].
	return reason, strings.ReplaceAll(strings.ToValidUTF8(asynclog.Cut(call.Verdict.Reason, 1<<10), "\uFFFD"), "\x00", "\uFFFD")
}

// reportDenial counts, logs and traces a denied call as the incident what. If the call was denied because a plugin
// failed, the incident is PluginFailed instead.
func (b *Broker) reportDenial(what incident.Kind, call *plugins.Call) {
	if call.Err != nil {
		what = incident.PluginFailed
	}
	if b.tracing() {
		b.traces.Denied(what, call)
	}
	if !b.reporter.Count(what) {
		return
	}
	profile := call.Client
	attrs := []slog.Attr{
		incident.Text("client", profile.ID), incident.Text("user", profile.Username), slog.String("remote", profile.Address),
	}
	if call.Kind != hook.Authenticate {
		attrs = append(attrs, incident.Text("topic", call.Access.Topic))
	}
	if call.Access.Will {
		attrs = append(attrs, slog.Bool("will", true))
	}
	if call.By != "" {
		attrs = append(attrs, slog.String("plugin", call.By))
	}
	if call.Err != nil {
		attrs = append(attrs, slog.String("hook", call.Kind.String()))
	}
	b.reporter.WriteLine(what, hookcall.DenialCause(call), attrs...)
}
