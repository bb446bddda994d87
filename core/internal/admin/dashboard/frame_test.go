//go:build browser

package dashboard_test

import (
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/weirmq/weir/internal/consumertest"
)

func TestSigningInAndOut(t *testing.T) {
	b := newTab(t)
	b.do(chromedp.Navigate(b.url + "#/plugins"))
	b.see("main", "admin-token")
	for _, wrong := range []string{"wrong", "tökén €"} {
		b.signIn(wrong)
		b.see("[role=alert]", "not this broker's token")
	}
	b.fill("[name=token]", " "+b.token()+"\r")
	b.see("h1", "Plugins")
	b.do(chromedp.Reload())
	b.see("nav [aria-current]", "Plugins")
	b.until("sessionStorage.length === 1 && localStorage.length === 0 && !document.cookie")
	b.open("__proto__")
	b.see("main", "no such view")

	b.click("button", "Sign out")
	b.see("h1", "Sign in")
	b.until("sessionStorage.length === 0")
}

func TestThePageOutlastsTheBroker(t *testing.T) {
	b := signedIn(t, "")
	b.seeCount(".plot", 6)
	b.check(b.broker.Close())
	b.see("#banner", "does not answer")
	b.seeCount(".plot", 6)
	b.open("clients")
	b.see("main [role=alert]", "does not answer")

	b.start()
	b.connect("back")
	b.see("td", "back")
	b.see("#health", "Ready")
	b.seeCount("[role=alert]", 0)

	b.check(b.broker.Close())
	b.check(os.Remove(b.tokenFile()))
	b.limits.MinFreeDisk = math.MaxInt64 / 2
	b.start()
	b.see("main", "no longer takes that token")
	b.signIn(b.token())
	b.see("#banner", "the disk is nearly full")
	b.see("main", "No clients")
}

// contrast is a script that returns the lowest contrast ratio between any text and its background,
// by WCAG's formula.
const contrast = `{
	const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
	const luminance = (colour) => {
		canvas.fillStyle = colour;
		canvas.fillRect(0, 0, 1, 1);
		const [r, g, b] = Array.from(canvas.getImageData(0, 0, 1, 1).data, (v) => ((v / 255 + 0.055) / 1.055) ** 2.4);
		return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
	};
	const behind = (e) => getComputedStyle(e).backgroundColor === "rgba(0, 0, 0, 0)" ? behind(e.parentElement) : getComputedStyle(e).backgroundColor;
	return Math.min(...shown("body *").filter((e) => [...e.childNodes].some((n) => n.data?.trim())).map((e) =>
		Math.exp(Math.abs(Math.log(luminance(getComputedStyle(e).color) / luminance(behind(e)))))));
}`

func TestEveryViewInBothColoursAndOnAPhone(t *testing.T) {
	b := signedIn(t, "clients")
	c := b.connect("pump")
	c.Retain("a/b", `{"on":true}`, 1)
	c.Publish("secret", "", 0)
	consumertest.Start(t, b.broker, consumertest.Config("db")).Park("db/1", strings.Repeat("x", 300), strings.Repeat("y", 300))
	views := [][2]string{
		{"", "publish_denied"},
		{"clients", "pump"},
		{"retained?topic=a/b", `"on": true`},
		{"connectors", "Backlog"},
		{"connector?name=db", "Retry all"},
		{"plugins", "Denials"},
		{"trace?filter=%23", "started"},
		{"client?id=pump", "Kick"},
	}
	var backgrounds []string
	background := func() string { return eval[string](b, "getComputedStyle(document.body).backgroundColor") }
	for i, scheme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		b.check(err)
		b.do(chromedp.EmulateViewport([]int64{1400, 400}[i], 800))
		for _, view := range views {
			b.open(view[0])
			b.see("main", view[1])
			b.fits()
			if view[1] == "Kick" {
				b.click("button", "Kick")
			}
			if ratio := eval[float64](b, "(() => "+contrast+")()"); ratio < 4.5 {
				t.Errorf("#/%s in %s has a contrast of %.2f", view[0], scheme, ratio)
			}
		}
		b.click("dialog button", "Cancel")
		backgrounds = append(backgrounds, background())
	}

	b.click("#theme", "")
	b.do(chromedp.Reload())
	b.see("h1", "pump")
	if got := background(); got != backgrounds[0] || got == backgrounds[1] {
		t.Errorf("the toggle gives %s, and the schemes %v", got, backgrounds)
	}
	b.click("#theme", "")
	b.until("localStorage.length === 0 && document.documentElement.dataset.theme === 'dark'")
}

func TestPollsNeitherOverlapNorRunUnseen(t *testing.T) {
	b := signedIn(t, "plugins")
	// The page's timers are replaced by a list, so that the script controls when each timer fires.
	got := eval[[]string](b, `import("./js/poll.js").then(async ({ poll }) => {
		const [log, replies, timers, view] = [[], [], new Map(), new AbortController()];
		const { setTimeout: realSet, clearTimeout: realClear } = window;
		window.setTimeout = (f, ms) => (ms === Infinity ? (timers.set(f, f), f) : realSet(f, ms));
		window.clearTimeout = (id) => timers.delete(id) || realClear(id);
		const step = async (name, action) => {
			log.push(name);
			action();
			await new Promise((done) => realSet(done));
			for (const f of timers.values()) f();
		};
		const hide = (value) => {
			Object.defineProperty(document, "hidden", { value, configurable: true });
			document.dispatchEvent(new Event("visibilitychange"));
		};
		const refresh = poll(view.signal, Infinity, {
			load: () => new Promise((reply) => log.push("load " + replies.push(reply))),
			show: (value) => log.push("show " + value),
		});
		await step("wait", () => {});
		await step("refresh", refresh);
		await step("reply 2", () => replies[1](2));
		await step("reply 1", () => replies[0](1));
		await step("hide", () => hide(true));
		await step("reply 3", () => replies[2](3));
		await step("return", () => hide(false));
		await step("leave", () => view.abort());
		await step("reply 4", () => replies[3](4));
		return log;
	})`)
	want := []string{"load 1", "wait", "refresh", "load 2", "reply 2", "show 2", "load 3", "reply 1", "hide", "reply 3", "return", "load 4", "leave", "reply 4"}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}
