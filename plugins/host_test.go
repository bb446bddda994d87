package plugins

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

func expect[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func expectError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func (h *Host) text(key string) string {
	if value, found := h.Get(key); found {
		return string(value)
	}
	return "absent"
}

func TestStateExpiresAndCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newChain(t).Host("p", HostOptions{})
		increment := func(key string, delta int64) error {
			_, err := h.Increment(key, delta, time.Second)
			return err
		}
		expectError(t, errors.Join(h.Set("brief", []byte("1"), time.Second), h.Set("empty", nil, 0), h.Set("text", []byte("41"), 0)), nil)
		expectError(t, errors.Join(increment("text", 1), increment("window", 2)), nil)
		time.Sleep(999 * time.Millisecond)
		expectError(t, increment("window", -5), nil)
		expect(t, fmt.Sprintln(h.text("brief"), h.text("empty"), h.text("text"), h.text("window")), "1  42 -3\n")
		time.Sleep(time.Millisecond)
		expect(t, fmt.Sprintln(h.text("brief"), h.text("text"), h.text("window")), "absent 42 absent\n")

		expectError(t, increment("empty", 1), hook.ErrInvalid)
		expectError(t, increment("text", math.MaxInt64), hook.ErrInvalid)
		expectError(t, h.Set("k", nil, -1), hook.ErrInvalid)
		h.Delete("empty")
		h.Delete("text")
		expect(t, h.kv.bytes.Load(), 0)
	})
}

func TestAFullStateRefusesUntilKeysExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newChain(t).Host("p", HostOptions{MaxState: 100 << 10})
		fill := func(prefix string) (n int) {
			for h.Set(fmt.Sprintf("%s%04d", prefix, n), make([]byte, 100), time.Second) == nil {
				n++
			}
			return n
		}
		first := fill("a")
		expect(t, first, 100<<10/(entryCost+105))
		expectError(t, h.Set("a0000", make([]byte, 1000), 0), hook.ErrFull)
		expect(t, len(h.text("a0000")), 100)
		time.Sleep(time.Second)
		if second := fill("b"); second < first*9/10 {
			t.Errorf("%d keys fitted, and after their expiry only %d", first, second)
		}
	})
}

func TestIncrementsAreAtomicAndOutlastAReload(t *testing.T) {
	link := func() Link {
		return authorizer("p", NativeOptions{}, func(context.Context, *hook.Access) hook.Verdict { return hook.Pass() })
	}
	ch := newChain(t, link())
	var wg sync.WaitGroup
	for range 8 {
		h := ch.Host("p", HostOptions{})
		wg.Go(func() {
			for range 1000 {
				_, err := h.Increment("n", 1, 0)
				expectError(t, errors.Join(err, h.Count("calls", 2)), nil)
			}
		})
	}
	wg.Wait()
	expectError(t, ch.Set(link()), nil)
	expect(t, ch.Host("p", HostOptions{}).text("n"), "8000")
	expect(t, ch.Host("p", HostOptions{}).Counters()["calls"], 16000)
	expect(t, ch.Host("other", HostOptions{}).text("n"), "absent")
	expectError(t, ch.Set(), nil)
	expect(t, ch.Host("p", HostOptions{}).text("n"), "absent")
}

func TestCountersAndMessagesAreBounded(t *testing.T) {
	ch := newChain(t)
	h := ch.Host("p", HostOptions{})
	for _, name := range []string{"", "a b", "é", "a\nb"} {
		expectError(t, h.Count(name, 1), hook.ErrInvalid)
	}
	for i := range maxCounters {
		expectError(t, h.Count(fmt.Sprint("c", i), 1), nil)
	}
	expectError(t, h.Count("more", 1), hook.ErrFull)

	expectError(t, h.Publish(t.Context(), hook.Message{Topic: "a/#"}), hook.ErrInvalid)
	for range cap(ch.publishes.items) {
		expectError(t, h.Publish(t.Context(), hook.Message{Topic: "t"}), nil)
	}
	expectError(t, h.Publish(t.Context(), hook.Message{Topic: "t"}), hook.ErrFull)
}
