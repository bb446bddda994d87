package scale

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// BenchmarkCores runs the pairs0 load alternately on one core and on two. The clients share those
// cores, and do little but copy. apart is the percentage of publishers that are on a different loop
// than their subscriber. With two loops, random placement would give 50%.
func BenchmarkCores(b *testing.B) {
	for _, apart := range []int{0, 50, 100} {
		b.Run(fmt.Sprintf("apart=%d%%", apart), func(b *testing.B) { compareCores(b, apart) })
	}
}

func compareCores(b *testing.B, apart int) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	var rates [2][]float64
	var ratios []float64
	for round := range 7 {
		for i := range rates {
			runtime.GOMAXPROCS(i + 1)
			rates[i] = append(rates[i], runPairs(b, 500, apart))
		}
		ratios = append(ratios, rates[1][round]/rates[0][round])
	}
	median := func(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(rates[0]), "msg/s-one")
	b.ReportMetric(median(rates[1]), "msg/s-two")
	b.ReportMetric(median(ratios), "two/one")
}

func TestCores(t *testing.T) { runPairs(t, 2, 50) }

// runPairs returns the deliveries per second. The driver assigns connections to loops in rotation,
// so consecutive connections are on different loops.
func runPairs(tb testing.TB, windows, apart int) float64 {
	const pairs, window, perWrite = 50, 512, 128
	r := newRig(tb)
	defer r.stop()
	conns := r.fleet(4*pairs, false)
	defer r.closeAll(conns)
	began := time.Now()
	var clients sync.WaitGroup
	for i := range pairs {
		clients.Go(func() {
			s, to := r.newCodec(), 4*i+i%2
			from := to ^ 2
			if i*100 < apart*pairs {
				from = to ^ 1
			}
			sent := bytes.Repeat((&mqtt.Publish{Topic: s.topic(to), Payload: reading}).Append(nil, mqtt.V311), perWrite)
			got := make([]byte, len(sent))
			for n, writes := 0, windows*window/perWrite; n < writes+window/perWrite; n++ {
				if n >= window/perWrite {
					_, err := io.ReadFull(conns[to], got)
					r.must(err)
					if !bytes.Equal(got, sent) {
						r.must(fmt.Errorf("pair %d got other messages", i))
					}
				}
				if n < writes {
					s.write(conns[from], sent)
				}
			}
		})
	}
	clients.Wait()
	return float64(pairs*windows*window) / time.Since(began).Seconds()
}
