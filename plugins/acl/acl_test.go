package acl

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	publish   = hook.AuthorizePublish
	subscribe = hook.AuthorizeSubscribe
	receive   = hook.AuthorizeReceive
)

func call(kind hook.Kind, user, topic string) *plugins.Call {
	return &plugins.Call{Call: hook.Call{Kind: kind, Client: &hook.Client{ID: "7", Username: user}, Access: hook.Access{Topic: topic}}}
}

func TestVerdictsAreInlineAndAllocateNothing(t *testing.T) {
	p, err := Load("testdata/acl", nil)
	if err != nil {
		t.Fatal(err)
	}
	refusal := hook.Deny("not authorized").WithCode(0x87)
	allow, pass, ungranted := hook.Allow(), hook.Pass(), refusal.WithNote("no line of testdata/acl grants it")
	vault, key := refusal.WithNote("testdata/acl line 6 denies it"), refusal.WithNote("testdata/acl line 13 denies it")
	for _, test := range []struct {
		kind          hook.Kind
		user, topic   string
		want, granted hook.Verdict // granted is the verdict after another plugin has allowed the access
	}{
		{receive, "", "news/today", allow, allow},
		{publish, "", "news/today", ungranted, pass},
		{receive, "anna", "news/today", ungranted, pass},
		{publish, "anna", "farm", allow, allow},
		{receive, "anna", "farm/vault", vault, vault},
		{publish, "café 2", "sheds/North Shed/lamp", allow, allow},
		{receive, "café 2", "sheds/North Shed/lamp", ungranted, pass},
		{publish, "stranger", "dev/stranger/id-7/x", allow, allow},
		{receive, "stranger", "dev/stranger/id-7/key", key, key},
		{subscribe, "anna", "#", allow, allow},
		{subscribe, "stranger", "dev/+/+/#", allow, allow},
		{subscribe, "anna", "farm/vault/+", vault, vault},
		{subscribe, "anna", "+/vault/code", vault, pass},
		{subscribe, "café 2", "sheds/#", ungranted, pass},
	} {
		c := call(test.kind, test.user, test.topic)
		for _, want := range []hook.Verdict{test.want, test.granted} {
			if !p.Try(c) || c.Err != nil || c.Verdict != want {
				t.Errorf("%q, %v %s, granted %v: got %v, %v, want %v", test.user, test.kind, test.topic, c.Access.Granted, c.Verdict, c.Err, want)
			}
			if n := testing.AllocsPerRun(10, func() { p.Try(c) }); n > 0 {
				t.Errorf("%q, %v %s: %v allocations", test.user, test.kind, test.topic, n)
			}
			c.Access.Granted = true
		}
	}
}

func BenchmarkLargeFile(b *testing.B) {
	var text strings.Builder
	for i := range 100_000 {
		fmt.Fprintf(&text, "user u%d\ntopic site/%[1]d/#\ntopic deny site/%[1]d/key\n", i)
	}
	text.WriteString("pattern dev/%u/%c/#\nuser many\n")
	for i := range 5000 {
		fmt.Fprintf(&text, "topic site/+/t%d\ntopic deny site/%[1]d/#\n", i)
	}
	path := filepath.Join(b.TempDir(), "acl")
	if err := os.WriteFile(path, []byte(text.String()), 0o600); err != nil {
		b.Fatal(err)
	}
	p, err := Load(path, nil)
	if err != nil {
		b.Fatal(err)
	}
	for name, c := range map[string]*plugins.Call{
		"own line":          call(publish, "u77", "site/77/temp"),
		"pattern":           call(publish, "u77", "dev/u77/7/temp"),
		"10000 lines":       call(publish, "many", "site/x/t4321"),
		"refused subscribe": call(subscribe, "many", "site/12/#"),
	} {
		b.Run(name, func(b *testing.B) {
			for b.ReportAllocs(); b.Loop(); {
				p.Try(c)
			}
		})
	}
}
