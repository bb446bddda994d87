package jwt

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/sdk/go/hook"
)

// grantsSimply reports whether a claim's pattern covers a topic, by the rule in the manual.
func grantsSimply(pattern, username, clientID, topic string) bool {
	for placeholder, value := range map[string]string{"%u": username, "%c": clientID} {
		if strings.Contains(pattern, placeholder) && (value == "" || strings.ContainsAny(value, "/+#")) {
			return false
		}
	}
	if topic[0] == '$' && pattern[0] != '$' {
		return false
	}
	expression := strings.NewReplacer(
		"%u", regexp.QuoteMeta(username), "%c", regexp.QuoteMeta(clientID), `\+`, "[^/]*", "/#", "(/.*)?", "#", ".*",
	).Replace(regexp.QuoteMeta(pattern))
	return regexp.MustCompile("(?s)^" + expression + "$").MatchString(topic)
}

// FuzzClaims checks that a client may use exactly the topics that its token's claims list, whatever
// its user name and client id.
func FuzzClaims(f *testing.F) {
	f.Add(`{"sub":"anna","publish":["x","up/%u/id-%c"],"subscribe":"down/+/#"}`, "7", "up/anna/id-7")
	f.Add(`{"sub":"$SYS","subscribe":["%u/#","$a/%c%u"],"exp":1e10,"nbf":1}`, "+", "$SYS/a")
	f.Add(`{"sub":"%c","publish":"%u/+","subscribe":"#"}`, "a/b", "%c/")
	for _, claims := range []string{anna, `{"sub":"a","publish":[7]}`, `{"sub":"a","subscribe":"$share/g/#/"}`, `{"exp":"x"}`, `[]`} {
		f.Add(claims, "", "a")
	}
	v := &verifier{Options: Options{UsernameClaim: "sub"}}
	f.Fuzz(func(t *testing.T, payload, id, topic string) {
		if len(payload)+len(id) > 1000 || topic == "" || strings.ContainsAny(topic, "+#") || !utf8.ValidString(id) || !utf8.ValidString(topic) {
			return
		}
		client := &hook.Client{ID: id, Attributes: hook.Pairs{{Name: limitedAttribute}, {Name: publishAttribute, Value: "#"}}}
		if err := v.applyClaims([]byte(payload), client, new(hook.Login)); err != nil {
			if strings.ContainsFunc(strings.ReplaceAll(err.Error(), "\n", ""), unicode.IsControl) || client.Username != "" {
				t.Errorf("the refusal is %q, for %q", err, client.Username)
			}
			return
		}
		var claims object
		got(0, json.Unmarshal([]byte(payload), &claims))
		access := &hook.Access{Topic: topic}
		for claim, verdicts := range map[string][]hook.Verdict{
			"publish":   {got(authorizePublish(t.Context(), client, access))},
			"subscribe": {got(authorizeReceive(t.Context(), client, access)), got(authorizeSubscribe(t.Context(), client, access))},
		} {
			want := hook.Denied
			if !claims.has("publish") && !claims.has("subscribe") {
				want = hook.Passed
			} else if slices.ContainsFunc(got(claims.texts(claim)), func(p string) bool { return grantsSimply(p, claims.text("sub"), id, topic) }) {
				want = hook.Allowed
			}
			if slices.ContainsFunc(verdicts, func(v hook.Verdict) bool { return v.Decision != want }) {
				t.Errorf("%s: got %v, want %v", claim, verdicts, want)
			}
		}
	})
}

// FuzzToken checks that a password is admitted only if it has the header and the claims that were signed.
func FuzzToken(f *testing.F) {
	token := signed(anna)
	parts := strings.Split(token, ".")
	for _, seed := range []string{token, token + "=\n", "my.dog.rex", encode(`{"alg":"none"}`) + "." + parts[1] + ".", encode(`{"alg":"HS256","b64":false}`) + ".."} {
		f.Add([]byte(seed))
	}
	f.Add([]byte(strings.ReplaceAll(token, "-", "+")))
	slots := hookslots.New(1, hook.Authenticate, timeout, nil)
	v := &verifier{Options: Options{UsernameClaim: "sub", SecretFile: write(f, secret)}, slots: slots}
	got(0, v.loadKeys(f.Context(), nil))
	f.Fuzz(func(t *testing.T, password []byte) {
		client := new(hook.Client)
		verdict, err := v.authenticate(t.Context(), client, &hook.Login{Password: password})
		if admitted := verdict.Decision == hook.Allowed; err != nil || admitted != (client.Username == "anna") || string(password) == token && !admitted {
			t.Errorf("got %v, %v for %q", verdict, err, client.Username)
		}
		// The same bytes have several base64 encodings. They differ in two letters of the alphabet,
		// in the last character of a part, in padding and in line breaks.
		bare := strings.NewReplacer("\r", "", "\n", "", "+", "-", "/", "_").Replace(string(password))
		for _, part := range parts {
			if client.Username != "" && !strings.Contains(bare, part[:len(part)-1]) {
				t.Errorf("it was admitted without %q", part)
			}
		}
	})
}
