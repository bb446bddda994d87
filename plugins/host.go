package plugins

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/sdk/go/hook"
)

// HostOptions configures a [Host].
type HostOptions struct {
	Settings map[string]string
	// MaxState limits the plugin's state, in bytes. The default is 64 MiB.
	MaxState int64
}

// Host implements [hook.Host] for one plugin. Its methods never block, and never keep their arguments.
type Host struct {
	options HostOptions
	*pluginState
}

// pluginState is the state of a plugin that survives a reload. It is kept as long as the chain has
// a plugin of that name.
type pluginState struct {
	chain                   *Chain
	name                    string
	kv                      *kvStore
	lineLimit, warningLimit asynclog.Limit
	counters                atomic.Pointer[map[string]*atomic.Uint64] // copied on write
	adding                  sync.Mutex
	meters                  meters // guarded by chain.mu; each link has a copy
}

// Host returns a host for the plugin that will be linked under name. If the chain already has a
// plugin of that name, the new host shares that plugin's state and counters.
func (ch *Chain) Host(name string, options HostOptions) *Host {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	options.Settings, options.MaxState = maps.Clone(options.Settings), cmp.Or(options.MaxState, 64<<20)
	return &Host{options, ch.stateOf(name)}
}

func (ch *Chain) stateOf(name string) *pluginState {
	t := ch.states[name]
	if t == nil {
		t = &pluginState{chain: ch, name: name, kv: newKVStore(ch.uptime)}
		t.counters.Store(&map[string]*atomic.Uint64{})
		ch.states[name] = t
	}
	return t
}

func (ch *Chain) uptime() time.Duration { return time.Since(ch.started) }

// Setting implements hook.Host.
func (h *Host) Setting(key string) (string, bool) {
	value, found := h.options.Settings[key]
	return value, found
}

// Settings returns a copy of all the settings.
func (h *Host) Settings() map[string]string { return maps.Clone(h.options.Settings) }

const maxLine = 4 << 10

// Log implements hook.Host.
func (h *Host) Log(level hook.Level, text string) {
	severity := [...]slog.Level{slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError}[min(level, hook.Error)]
	if log := h.chain.log; log.Enabled(severity) && h.lineLimit.Take(h.chain.uptime()) {
		h.lineLimit.Write(log, severity, "plugin says", slog.String("plugin", h.name), asynclog.Text("text", text, maxLine))
	}
}

// Report logs a problem with the plugin that appears in no call's Err, such as a restart.
func (h *Host) Report(message string, cause error) { h.warn(message, cause) }

func (t *pluginState) warn(message string, cause error, attrs ...slog.Attr) {
	if log := t.chain.log; log.Enabled(slog.LevelWarn) && t.warningLimit.Take(t.chain.uptime()) {
		attrs = append(attrs, slog.String("plugin", t.name), asynclog.Text("cause", cause.Error(), maxLine))
		t.warningLimit.Write(log, slog.LevelWarn, message, attrs...)
	}
}

func clientAttr(c *hook.Client) slog.Attr { return asynclog.Text("client", c.ID, 200) }

// Get implements hook.Host.
func (h *Host) Get(key string) ([]byte, bool) { return h.kv.get(key) }

// Set implements hook.Host.
func (h *Host) Set(key string, value []byte, ttl time.Duration) error {
	return h.kv.set(key, value, ttl, h.options.MaxState)
}

// Delete implements hook.Host.
func (h *Host) Delete(key string) { h.kv.delete(key) }

// Increment implements hook.Host.
func (h *Host) Increment(key string, delta int64, ttl time.Duration) (int64, error) {
	return h.kv.increment(key, delta, ttl, h.options.MaxState)
}

const maxCounters = 256

// Count implements hook.Host.
func (h *Host) Count(name string, delta uint64) error {
	if counter := (*h.counters.Load())[name]; counter != nil {
		counter.Add(delta)
		return nil
	}
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
	if name == "" || len(name) > 64 || strings.Trim(name, letters) != "" {
		return fmt.Errorf("%w: a counter's name is 1 to 64 letters, digits and underscores", hook.ErrInvalid)
	}
	h.adding.Lock()
	defer h.adding.Unlock()
	counters := *h.counters.Load()
	if counters[name] == nil {
		if len(counters) == maxCounters {
			return fmt.Errorf("%w: a plugin may have %d counters", hook.ErrFull, maxCounters)
		}
		counters = maps.Clone(counters)
		counters[strings.Clone(name)] = new(atomic.Uint64)
		h.counters.Store(&counters)
	}
	counters[name].Add(delta)
	return nil
}

// Counters returns the plugin's counters.
func (h *Host) Counters() map[string]uint64 { return h.counts() }

func (t *pluginState) counts() map[string]uint64 {
	values := map[string]uint64{}
	for name, counter := range *t.counters.Load() {
		values[name] = counter.Load()
	}
	return values
}

// queuedPublish is a message that a plugin has published and the broker has not yet been given.
type queuedPublish struct {
	from    *pluginState
	message hook.Message
}

// Publish implements hook.Host. It queues the message. All plugins share the queue, which holds
// 16,384 messages or 64 MiB.
func (h *Host) Publish(ctx context.Context, m hook.Message) error {
	if hook.Muted(ctx) {
		return hook.ErrForbidden
	}
	if err := h.chain.checkMessage(&m); err != nil {
		return fmt.Errorf("%w: %w", hook.ErrInvalid, err)
	}
	p := &m.Properties
	size := len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData) + pairsSize(p.User)
	if !h.chain.publishes.push(&queuedPublish{h.pluginState, m.Clone()}, size) {
		return hook.ErrFull
	}
	return nil
}

func (ch *Chain) publishQueued(ctx context.Context, to Broker) {
	for left := cap(ch.publishes.items); left > 0; {
		l, ok := ch.publishes.pop(ctx.Done())
		if !ok {
			return
		}
		// During shutdown the queued messages are still published, but their number is limited, so
		// that a plugin that keeps publishing cannot delay the shutdown for ever.
		if ctx.Err() != nil {
			left--
		}
		if err := to.Publish(ctx, &l.message); err != nil {
			l.from.warn("plugin's message refused", err, asynclog.Text("topic", l.message.Topic, 200))
		}
	}
}
