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

// denialReason returns what a client is told of a denied call, in a packet of type t.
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

// reportDenial logs a denied call as what, or as a failure if the plugin did not mean it.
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
	who := call.Client
	attrs := []slog.Attr{incident.Text("client", who.ID), incident.Text("user", who.Username), slog.String("remote", who.Address)}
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
