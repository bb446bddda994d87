//go:build browser

package dashboard_test

import (
	"cmp"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	. "github.com/weirmq/weir/internal/mqtttest"
)

// hostile lists texts, and how each is displayed if that differs from the text.
var hostile = []struct{ text, shown string }{
	{text: markup},
	{text: "<script>alert(1)</script>"},
	{text: "javascript:alert(1)"},
	{text: ".."},
	{text: "a/b"},
	{text: "#"},
	{text: "%"},
	{text: "%41&id=x?+y"},
	{text: "__proto__"},
	{text: "שלום 🙂"},
	{"a\u202eb\u200b\u3164\u00a0\U000e0041", `a\u202eb\u200b\u3164\u00a0\U000e0041`},
	{" line\nbreak\x1b[2J ", `\x20line\nbreak\x1b[2J\x20`},
	{strings.Repeat("W", 5000), strings.Repeat("W", 50)},
}

func TestUsersTextStaysText(t *testing.T) {
	b := signedIn(t, "")
	b.do(chromedp.EmulateViewport(400, 800))
	harmless := func() {
		t.Helper()
		b.fits()
		b.seeCount("main :is(img, script)", 0)
	}
	for _, h := range hostile {
		want := cmp.Or(h.shown, h.text)
		topic := "t/" + strings.NewReplacer("#", "", "+", "").Replace(h.text)
		c := b.connect(h.text, User(h.text, ""))
		c.Subscribe(topic+"/unused", 0)

		b.open("clients")
		b.see("tbody tr:only-child a", want)
		harmless()
		b.click("td a", want)
		b.see("h1", want)
		b.see(`[data-key="User"]`, want)
		b.see("td", "t/")
		harmless()

		b.click("main a", "Trace")
		b.see(".event", "started")
		c.Retain(topic, h.text, 1)
		b.see(".event .who", want)
		b.see(".event .preview", want)
		harmless()

		b.open("retained?topic=" + url.QueryEscape(topic))
		b.see(".node[aria-current=true] .preview", want)
		b.see(".payload", strings.NewReplacer(`\x20`, " ", `\n`, "\n").Replace(want))
		harmless()
		b.click(".message button", "Delete")
		b.click("dialog button", "Delete message")
		b.see("main", "No retained messages")

		b.open("client?id=" + url.QueryEscape(h.text))
		b.click("button", "Kick")
		b.see("dialog", want)
		harmless()
		b.click("dialog button", "Kick")
		c.ExpectEnd("DISCONNECT 0x98")
	}
}
