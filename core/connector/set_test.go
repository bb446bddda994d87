package connector_test

import (
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector/internal/brokertest"
)

func TestApplyRestartsOnlyWhatHasChanged(t *testing.T) {
	t.Parallel()
	b, same, revised, refiltered := brokertest.New(t), new(fakeSink), new(fakeSink), new(fakeSink)
	b.Apply(same.config("same", "t"), revised.config("revised", "t"), refiltered.config("refiltered", "other"))
	publishAll(b, "a")
	same.expect(t, "a")
	b.AwaitCounts("revised", 0, 0)

	successor, unused := new(fakeSink), new(fakeSink)
	next := successor.config("revised", "t")
	next.Revision = "2"
	b.Apply(unused.config("same", "t"), next, refiltered.config("refiltered", "t"))
	publishAll(b, "b")
	same.expect(t, "a", "b")
	revised.expect(t, "a")
	successor.expect(t, "b")
	refiltered.expect(t, "b")
	if opens, _ := same.counts(); opens != 1 {
		t.Errorf("the unchanged sink was opened %d times", opens)
	}
}

func TestARemovedConnectorKeepsItsBacklogAndCollectsNoMore(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(*brokertest.Broker){
		"while running": func(b *brokertest.Broker) { b.Apply() },
		"at a restart": func(b *brokertest.Broker) {
			b.Restart()
			b.Apply()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, sink := brokertest.New(t), &fakeSink{openErr: errDown}
			own, err := b.Consume(core.ConsumerConfig{Name: "own", Filters: []string{"t"}})
			brokertest.Must(t, err)
			brokertest.Must(t, own.Declared(t.Context()))
			own.Close()
			b.Apply(sink.config("s", "t"))
			publishAll(b, "kept")
			remove(b)
			publishAll(b, "missed")
			b.AwaitCounts("own", 2, 0) // a consumer of the program's own is no connector
			b.AwaitLog("collects no more messages")

			sink.comeUp()
			b.Apply(sink.config("s", "t"))
			publishAll(b, "new")
			sink.expect(t, "kept", "new")
		})
	}
}

func TestAWrongConfigChangesNothing(t *testing.T) {
	t.Parallel()
	b, sink := brokertest.New(t), new(fakeSink)
	b.Apply(sink.config("s", "t"))
	for want, err := range map[string]error{
		`two connectors have the name "a"`: b.TryApply(sink.config("a", "t"), sink.config("a", "t")),
		`connector "a": Filters`:           b.TryApply(sink.config("a", "t/#/x")),
		`connector "a b": Name`:            b.TryApply(sink.config("a b", "t")),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	publishAll(b, "a")
	sink.expect(t, "a")
}

func TestApplyReportsFiltersThatTheBrokerRefuses(t *testing.T) {
	t.Parallel()
	b := brokertest.New(t, func(l *core.Limits) { l.MaxTopicLevels = 2 })
	if err := b.TryApply(new(fakeSink).config("s", "a/b/c")); err == nil || !strings.Contains(err.Error(), "at most 2 levels") {
		t.Errorf("got %v", err)
	}
}
