package e2e

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

const loadStreams, loadWindow = 4, 32

// streamMessage is the nth message of a stream.
type streamMessage struct{ stream, n int }

func parseStreamMessage(p *mqtt.Publish) (m streamMessage) {
	_, _ = fmt.Sscan(string(p.Payload), &m.stream, &m.n)
	return m
}

// publishStream publishes one window of messages after another, until the connection breaks. The stream's number decides
// between QoS 1 and 2, and whether the messages are retained. It calls acknowledged at each PUBACK or PUBREC, which come
// in order.
func publishStream(c *mqtttest.Client, number int, acknowledged func()) {
	for n := 0; ; {
		for range loadWindow {
			p := c.Message("t/"+strconv.Itoa(number), fmt.Sprintf("%d %d %s", number, n, strings.Repeat("x", 500)), mqtt.QoS(1+number%2))
			p.Retain, n = number < 2, n+1
			_ = c.TrySend(p)
		}
		for open := loadWindow; open > 0; {
			p, err := c.TryNext()
			if err != nil {
				return
			}
			if p.Type != mqtt.PUBCOMP {
				acknowledged()
			}
			if p.Type == mqtt.PUBREC {
				_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBREL, ID: p.ID})
			} else {
				open--
			}
		}
	}
}

// consume passes each message to take and then acknowledges it, until take returns false or the connection breaks.
func consume(c *mqtttest.Client, take func(*mqtt.Publish) bool) {
	for {
		p, err := c.TryNext()
		switch {
		case err != nil || p.Type == mqtt.PUBLISH && !take(&p.Publish):
			return
		case p.Type == mqtt.PUBREL:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: p.ID})
		case p.Publish.QoS == 1:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID})
		default:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBREC, ID: p.ID})
		}
	}
}

// slowConsumer reads one message for every two that the broker acknowledges, so it always has a backlog.
type slowConsumer struct {
	credit chan struct{}
	mu     sync.Mutex
	taken  map[streamMessage]bool
}

func (l *slowConsumer) run(ctx context.Context, c *mqtttest.Client) {
	consume(c, func(p *mqtt.Publish) bool {
		select {
		case <-l.credit:
		case <-ctx.Done():
			return false
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.taken[parseStreamMessage(p)] = true
		return true
	})
}

// loadedBackup is a backup made under load, with the messages acknowledged before it began and those consumed before it
// ended.
type loadedBackup struct {
	file         string
	acknowledged [loadStreams]int
	consumed     map[string]map[streamMessage]bool
}

var loadFilters = map[string]string{"offline": "t/+", "offline member": "$share/idle/t/+", "reader": "t/+", "member": "$share/busy/t/+"}

func TestABackupUnderLoadHasAllThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		ctx, stop := context.WithCancel(t.Context())
		var clients sync.WaitGroup
		slowConsumers := map[string]*slowConsumer{}
		for id, filter := range loadFilters {
			c := s.Connect(id, mqtttest.Persistent)
			c.Subscribe(filter, 2)
			if strings.HasPrefix(id, "offline") {
				c.Disconnect()
				continue
			}
			l := &slowConsumer{credit: make(chan struct{}, 1<<30), taken: map[streamMessage]bool{}}
			slowConsumers[id] = l
			clients.Go(func() { l.run(ctx, c) })
		}
		var acknowledged [loadStreams]atomic.Int64
		for i := range loadStreams {
			c := s.Connect(fmt.Sprint("publisher ", i), mqtttest.Persistent)
			clients.Go(func() {
				publishStream(c, i, func() {
					if acknowledged[i].Add(1)%2 == 0 {
						slowConsumers["reader"].credit <- struct{}{}
						slowConsumers["member"].credit <- struct{}{}
					}
				})
			})
		}
		backups := make([]loadedBackup, 3)
		for round := range backups {
			b := &backups[round]
			b.file, b.consumed = filepath.Join(t.TempDir(), "b.tar"), map[string]map[streamMessage]bool{}
			for i := range loadStreams {
				more := acknowledged[i].Load() + 200
				mqtttest.Eventually(t, "the stream goes on", func() bool { return acknowledged[i].Load() > more })
			}
			for i := range loadStreams {
				b.acknowledged[i] = int(acknowledged[i].Load())
			}
			s.RunCommand("backup", b.file).Expect(0)
			for id, l := range slowConsumers {
				l.mu.Lock()
				b.consumed[id] = maps.Clone(l.taken)
				l.mu.Unlock()
			}
		}
		stop()
		s.Kill()
		clients.Wait()
		for _, b := range backups {
			b.check(t)
		}
	})
}

func (b *loadedBackup) check(t *testing.T) {
	data := t.TempDir()
	Run(t, Command(t, "restore", b.file, "--data", data)).Expect(0, "8 sessions", "2 retained messages")
	s := ServeFrom(t, data)
	defer s.Stop()
	probe := s.Connect("probe")
	probe.Publish("t/end", "", 2) // this marker is queued after all restored messages
	for i := range 2 {
		probe.Subscribe("t/"+strconv.Itoa(i), 0)
		if p := probe.Next(); parseStreamMessage(&p.Publish).n < b.acknowledged[i]-1 {
			t.Errorf("%d were acknowledged, but the retained message is %v", b.acknowledged[i], parseStreamMessage(&p.Publish))
		}
	}
	for id := range loadFilters {
		c, got := s.SendConnect(id, mqtttest.Persistent), map[streamMessage]int{}
		c.Next()
		consume(c, func(p *mqtt.Publish) bool {
			if len(p.Payload) > 0 {
				got[parseStreamMessage(p)]++
			}
			return len(p.Payload) > 0
		})
		for i, count := range b.acknowledged {
			for n := range count {
				if m := (streamMessage{i, n}); got[m] > 1 || got[m] == 0 && !b.consumed[id][m] {
					t.Fatalf("%s got %v %d times; %v were acknowledged", id, m, got[m], b.acknowledged)
				}
			}
		}
		t.Logf("%s: %d restored, %d consumed, %v acknowledged", id, len(got), len(b.consumed[id]), b.acknowledged)
	}
}
