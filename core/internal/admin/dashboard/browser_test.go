//go:build browser

package dashboard_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/weirmq/weir/internal/mqtttest"
)

// tab is a page in headless Chromium. The test fails if the page logs an error or sends a request
// to another origin.
type tab struct {
	*site
	ctx context.Context
}

func newTab(t *testing.T) *tab {
	path, err := exec.LookPath(cmp.Or(os.Getenv("CHROMIUM"), "chromium"))
	if err != nil {
		t.Fatalf("%v; install chromium, or name the browser in $CHROMIUM", err)
	}
	s := newSite(t)
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.WindowSize(1400, 900), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, endBrowser := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	t.Cleanup(endBrowser)
	ctx, endTab := chromedp.NewContext(ctx)
	var watchers sync.WaitGroup
	messages, requests := chromedp.Console(ctx), chromedp.Events(ctx, network.RequestWillBeSent)
	watchers.Go(func() {
		for m, err := range messages {
			// Chromium logs every failed reply of the API, and some tests cause such replies on purpose.
			refusal := m.Source == "network" && strings.HasPrefix(m.URL, s.url+"api/")
			if err == nil && !refusal && (m.IsException() || m.Type == chromedp.ConsoleError || m.Type == chromedp.ConsoleWarning) {
				t.Errorf("the console has %v (%s:%d)", m, m.URL, m.Line+1)
			}
		}
	})
	watchers.Go(func() {
		for e, err := range requests {
			if err == nil && !strings.HasPrefix(e.Request.URL, s.url) {
				t.Errorf("the page asked for %s", e.Request.URL)
			}
		}
	})
	t.Cleanup(func() {
		endTab()
		watchers.Wait()
	})
	return &tab{s, ctx}
}

// signedIn returns a tab that shows a route, such as "clients?state=offline".
func signedIn(t *testing.T, route string) *tab {
	b := newTab(t)
	b.do(chromedp.Navigate(b.url + "#/" + route))
	b.signIn(b.token())
	b.see("#health", "Ready")
	return b
}

func (b *tab) signIn(token string) {
	b.t.Helper()
	b.fill("[name=token]", token)
	b.click("button", "Sign in")
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, mqtttest.Patience)
	defer cancel()
	b.check(chromedp.Do(ctx, steps...))
}

// shown finds the visible elements that match a selector and contain a text.
const shown = `const shown = (selector, text = "") =>
	[...document.querySelectorAll(selector)].filter((e) => e.checkVisibility() && e.textContent.includes(text));`

// eval returns the value of a JavaScript expression, in which each %s stands for an argument.
func eval[T any](b *tab, expression string, args ...any) T {
	b.t.Helper()
	literals := make([]any, len(args))
	for i, arg := range args {
		literal, err := json.Marshal(arg)
		b.check(err)
		literals[i] = literal
	}
	source := "(async () => {" + shown + "return " + fmt.Sprintf(expression, literals...) + "})()"
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](source, chromedp.EvalAwaitPromise))
	b.check(err)
	return value
}

func (b *tab) run(expression string, args ...any) {
	b.t.Helper()
	eval[chromedp.Void](b, expression, args...)
}

// until waits for a condition to hold in the page.
func (b *tab) until(condition string, args ...any) {
	b.t.Helper()
	poll, deadline := time.NewTicker(25*time.Millisecond), time.Now().Add(mqtttest.Patience)
	defer poll.Stop()
	for !eval[bool](b, "Boolean("+condition+")", args...) {
		if (<-poll.C).After(deadline) {
			b.t.Fatalf("gave up waiting for %s with %.200q; the page has:\n%.3000s", condition, args, eval[string](b, "document.body.innerText"))
		}
	}
}

func (b *tab) see(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until("shown(%s, %s).length", selector, text)
	}
}

func (b *tab) seeCount(selector string, n int) {
	b.t.Helper()
	b.until("shown(%s).length === %s", selector, n)
}

// click clicks the first element that matches the selector and contains the text.
func (b *tab) click(selector, text string) {
	b.t.Helper()
	b.see(selector, text)
	at := eval[[2]float64](b, `shown(%s, %s).map((e) => () => {
		e.scrollIntoView({ block: "center" });
		const [box] = e.getClientRects();
		return [box.x + box.width / 2, box.y + box.height / 2];
	})[0]()`, selector, text)
	b.do(chromedp.MouseClickXY(at[0], at[1]))
}

// fill replaces the content of an input by typing.
func (b *tab) fill(selector, text string) {
	b.t.Helper()
	b.click(selector, "")
	b.run("document.activeElement.select()")
	b.do(chromedp.KeyEvent("\b" + text))
}

func (b *tab) open(route string) {
	b.t.Helper()
	b.run(`new Promise((done) => { addEventListener("hashchange", done, { once: true }); location.hash = %s })`, "#/"+route)
}

// fits checks that nothing makes the page scroll sideways.
func (b *tab) fits() {
	b.t.Helper()
	if over := eval[int](b, "document.documentElement.scrollWidth - document.documentElement.clientWidth"); over > 0 {
		b.t.Errorf("%.60s is %d px too wide", eval[string](b, "location.hash"), over)
	}
}
