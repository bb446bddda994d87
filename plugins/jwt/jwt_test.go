package jwt

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jws"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	secret = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
	anna   = `{"sub":"anna"}`
)

func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t testing.TB, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "keys")
	rewrite(t, path, content)
	return path
}

func rewrite(t testing.TB, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, options Options) plugins.Plugin {
	t.Helper()
	p, err := New(t.Context(), options, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Close() })
	return p
}

// sign returns a signed token. fields holds more header fields, as alternating names and values.
func sign(a jwa.SignatureAlgorithm, private any, claims string, fields ...any) string {
	head := jws.NewHeaders()
	for pair := range slices.Chunk(fields, 2) {
		got(0, head.Set(fmt.Sprint(pair[0]), pair[1]))
	}
	return string(got(jws.Sign([]byte(claims), jws.WithKey(a, private, jws.WithProtectedHeaders(head)))))
}

func signed(claims string) string { return sign(jwa.HS256(), []byte(secret), claims) }

func encode(s string) string { return base64.RawURLEncoding.EncodeToString([]byte(s)) }

func ask(p plugins.Plugin, client hook.Client, login hook.Login) *plugins.Call {
	c := &plugins.Call{Call: hook.Call{Kind: hook.Authenticate, Client: &client, Login: &login}}
	p.Run([]*plugins.Call{c})
	return c
}

// expect checks that a token is admitted if note is empty, and otherwise that it is refused with that note.
func expect(t *testing.T, p plugins.Plugin, token, note string) *plugins.Call {
	t.Helper()
	c := ask(p, hook.Client{ID: "c7", Username: "claimed"}, hook.Login{Password: []byte(token)})
	want := hook.Allow()
	if note != "" {
		want = hook.Deny("bad user name or password").WithCode(0x86).WithNote(c.Verdict.Note)
	}
	if c.Err != nil || c.Verdict != want || !strings.Contains(want.Note, note) || strings.Contains(want.Note, token[:16]) {
		t.Errorf("got %v, %v; want the note %q", c.Verdict, c.Err, note)
	}
	if note != "" && (c.Client.Username != "claimed" || len(c.Client.Attributes) > 0) {
		t.Errorf("a refused token has changed the client to %v", c.Client)
	}
	return c
}

func TestClaims(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now := time.Now().Unix()
		p := start(t, Options{SecretFile: write(t, secret), Issuer: "idp", Audience: "weir", UsernameClaim: "name", Leeway: time.Minute})
		token := func(more string) string { return signed(`{"name":"anna","iss":"idp","aud":"weir",` + more + `}`) }
		for more, note := range map[string]string{
			`"aud":["web","weir"]`:         "",
			fmt.Sprint(`"exp":`, now-59):   "",
			fmt.Sprint(`"nbf":`, now+60):   "",
			fmt.Sprint(`"exp":`, now-60):   "expired at 1999-12-31T23:59:00Z",
			fmt.Sprint(`"nbf":`, now+61):   "not valid before",
			fmt.Sprint(`"exp":`, now*1000): "not a number of seconds",
			`"exp":0`:                      "expired",
			`"exp":null`:                   "not a number",
			`"exp":"tomorrow"`:             "not a number",
			`"iss":"other"`:                `issuer is "other"`,
			`"aud":[]`:                     "audience",
			`"aud":7`:                      "neither a string nor",
			`"name":""`:                    "--jwt-username-claim",
			`"name":7,"NAME":"anna"`:       "--jwt-username-claim",
			`"name":"a\u0000"`:             "--jwt-username-claim",
			`"publish":null`:               "neither a string nor",
			`"subscribe":["a",1]`:          "neither a string nor",
			`"publish":"a/#/b"`:            "not a topic filter",
			`"publish":[""]`:               "not a topic filter",
			`"subscribe":"$share/group/a"`: "leave out",
			`"publish":"` + wideName + `"`: "60 KiB",
			`cut short`:                    "not a JSON object",
		} {
			expect(t, p, token(more), note)
		}
		c := expect(t, p, token(fmt.Sprint(`"exp":`, now+10, ".5")), "")
		if c.Client.Username != "anna" || time.Until(c.Login.Expires) != 70500*time.Millisecond {
			t.Errorf("got %q until %v", c.Client.Username, c.Login.Expires)
		}
		if c := expect(t, p, token(`"iat":1`)+"\n", ""); !c.Login.Expires.IsZero() {
			t.Errorf("a token without exp ends at %v", c.Login.Expires)
		}
	})
}

func TestSeveralIssuersAndAudiences(t *testing.T) {
	p := start(t, Options{SecretFile: write(t, secret), Issuer: "https://idp.example\nidp.example\r\n", Audience: "web\nO=a,CN=b"})
	for claims, note := range map[string]string{
		`"iss":"https://idp.example","aud":"web"`:    "",
		`"iss":"idp.example","aud":["x","O=a,CN=b"]`: "",
		`"iss":"idp.example","aud":"O=a"`:            "accepted audiences",
		`"iss":"idp.example","aud":""`:               "accepted audiences",
		`"iss":"idp.example","client_id":"web"`:      "--jwt-audience-claim",
		`"aud":"web"`:                                "accepted issuers",
	} {
		expect(t, p, signed(`{"sub":"anna",`+claims+`}`), note)
	}
	expect(t, start(t, Options{SecretFile: write(t, secret), Issuer: "\n"}), signed(anna), "accepted issuers")
}

func TestAnotherClaimHoldsTheAudience(t *testing.T) {
	options := Options{SecretFile: write(t, secret), AudienceClaim: "client_id"}
	if _, err := New(t.Context(), options, nil); !strings.Contains(fmt.Sprint(err), "would not be checked") {
		t.Errorf("without an audience: %v", err)
	}
	options.Audience = "app1\napp2"
	p := start(t, options)
	expect(t, p, signed(`{"sub":"anna","client_id":"app2"}`), "")
	expect(t, p, signed(`{"sub":"anna","client_id":"app3","aud":"app1"}`), "accepted audiences")
	expect(t, p, signed(`{"sub":"anna","aud":"app1"}`), `no audience in "client_id"`)
}

var wideName = strings.Repeat("%u", 16<<10)

func TestSignatures(t *testing.T) {
	p := start(t, Options{SecretFile: write(t, secret)})
	parts := strings.Split(signed(anna), ".")
	for token, note := range map[string]string{
		signed(anna): "",
		sign(jwa.HS256(), []byte(secret+"x"), anna):                            "not signed with a configured key",
		sign(jwa.HS512(), []byte(secret), anna):                                `"HS512", but HS256 is configured`,
		sign(jwa.HS256(), []byte(secret), anna, "crit", []string{"x"}, "x", 1): "crit",
		encode(`{"alg":"none"}`) + "." + parts[1] + ".":                        `"none"`,
		encode(`{"typ":"JWT"}`) + "." + parts[1] + "." + parts[2]:              "algorithm",
		parts[0] + "." + parts[1] + ".":                                        "damaged",
		parts[0] + "." + encode(`{"sub":"root"}`) + "." + parts[2]:             "damaged",
	} {
		expect(t, p, token, note)
	}
}

func TestWhereTheTokenIs(t *testing.T) {
	p := start(t, Options{SecretFile: write(t, secret)})
	token := []byte(signed(anna))
	for _, test := range []struct {
		login hook.Login
		want  hook.Decision
	}{
		{hook.Login{}, hook.Passed},
		{hook.Login{Password: []byte("my.dog.rex")}, hook.Passed},
		{hook.Login{Password: []byte(encode("null") + "..")}, hook.Passed},
		{hook.Login{Method: "JWT", Data: token}, hook.Allowed},
		{hook.Login{Method: "JWT", Data: token, Reauthentication: true}, hook.Allowed},
		{hook.Login{Method: "JWT", Password: token}, hook.Denied},
	} {
		if c := ask(p, hook.Client{}, test.login); c.Verdict.Decision != test.want || c.Err != nil || p.Try(c) {
			t.Errorf("%+v: got %v, %v", test.login, c.Verdict, c.Err)
		}
	}
	if methods := p.Manifest().Methods; !slices.Equal(methods, []string{"JWT"}) {
		t.Errorf("the methods are %q", methods)
	}
}

func TestPermissions(t *testing.T) {
	p := start(t, Options{SecretFile: write(t, secret)})
	const (
		publish, subscribe, receive = hook.AuthorizePublish, hook.AuthorizeSubscribe, hook.AuthorizeReceive
		allow, deny, pass           = hook.Allowed, hook.Denied, hook.Passed
		both                        = `,"publish":["x","up/%u/id-%c"],"subscribe":"down/+/#"`
	)
	for _, test := range []struct {
		claims, id string
		kind       hook.Kind
		topic      string
		want       hook.Decision
	}{
		{both, "7", publish, "up/anna/id-7", allow},
		{both, "7", publish, "down/a", deny},
		{both, "7", receive, "down/a", allow},
		{both, "7", receive, "x", deny},
		{both, "7", subscribe, "#", allow},
		{both, "7", subscribe, "+/a", allow},
		{both, "7", subscribe, "down", deny},
		{both, "7/8", publish, "up/anna/id-7/8", deny},
		{both, "7/8", publish, "x", allow},
		{`,"publish":"%c/#"`, "+", publish, "a/b", deny},
		{`,"subscribe":"%c/#"`, "$SYS", receive, "$SYS/a", deny},
		{`,"subscribe":"#"`, "7", subscribe, "$SYS/#", deny},
		{`,"subscribe":"#"`, "7", publish, "a", deny},
		{`,"publish":[]`, "7", receive, "a", deny},
		{``, "7", publish, "a", pass},
		{``, "7", subscribe, "a", pass},
	} {
		earlier := hook.Pairs{{Name: "tenant", Value: "t"}, {Name: "jwt.limited"}, {Name: "jwt.publish", Value: "#"}}
		client := ask(p, hook.Client{ID: test.id, Attributes: earlier}, hook.Login{Password: []byte(signed(`{"sub":"anna"` + test.claims + `}`))}).Client
		if client.Attributes[0] != earlier[0] {
			t.Errorf("another plugin's attribute is lost: %v", client.Attributes)
		}
		c := &plugins.Call{Call: hook.Call{Kind: test.kind, Client: client, Access: hook.Access{Topic: test.topic}}}
		if !p.Try(c) || c.Verdict.Decision != test.want {
			t.Errorf("%+v: got %v", test, c.Verdict)
		}
		if n := testing.AllocsPerRun(10, func() { p.Try(c) }); n > 0 {
			t.Errorf("%+v: %v allocations", test, n)
		}
	}
}
