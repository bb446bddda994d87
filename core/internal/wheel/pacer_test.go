package wheel

import (
	"context"
	"testing"
	"testing/synctest"
)

func TestPacerRunsOneBatchAfterEachWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		proceed, ran, full := make(chan struct{}), 0, false
		p := NewPacer(func(ctx context.Context) {
			select {
			case <-proceed:
			case <-ctx.Done():
			}
		}, func() bool { return full })
		submit := func(n int) {
			for i := range n {
				want := ran + i
				task := func() {
					if ran > want {
						t.Errorf("task %d ran after %d others", want, ran)
					}
					ran++
				}
				if p.Admit() {
					task()
				} else {
					p.Queue(task)
				}
			}
		}
		expect := func(want int) {
			t.Helper()
			synctest.Wait()
			if ran != want {
				t.Fatalf("%d tasks have run, want %d", ran, want)
			}
		}

		submit(PacerBatch)
		p.Tick()
		submit(3 * PacerBatch)
		expect(2 * PacerBatch)
		p.Tick()
		if p.Admit() {
			t.Fatal("a task may overtake the queued ones")
		}
		proceed <- struct{}{}
		expect(3 * PacerBatch)
		full = true
		proceed <- struct{}{}
		expect(3*PacerBatch + 1)
		p.Stop()
		submit(PacerBatch + 1)
		expect(4*PacerBatch + 1) // the tasks that were admitted, and none that was queued
	})
}
