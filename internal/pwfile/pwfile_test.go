package pwfile

import (
	"fmt"
	"strings"
	"testing"
)

// The password of each hash is "pw-" followed by the start of the constant's name, as in "pw-six".
// The hashes are from mosquitto_passwd 2.0.11 (six, old), mosquitto_passwd 2.1.2 (new) and the
// reference library of Argon2.
const (
	sixHash = "$6$sMR9swLvAv4OXNZC$Pjj3YJC9DkE4CovZZNtDAd3RVXjJduU2bNIO2qtZyq9iZPrqH96mYNUXCWJtJDcZ9W+ecVphkMl9aXNmUKVp4g=="
	oldHash = "$7$101$1lLk28N0veUSD+Ya$3b9DDOYxwqhbgIRyQpl1eFht8zRaCyX0nqqkVyuT/AopraZkIVppvOwwUejnDKwfyF5Nx9gvetlOKSRLuk/xnw=="
	newHash = "$7$1000$taCgbiNa/Gh87OFBPnuETtHPVYAuqg3kSY1Yh32qb9aVpywsDC4VjOiFWwz/uc+3/9g79t8WRArZXnnHvFITYg==" +
		"$Qxk1i185ti9hDllP1EtCeIZZIqv17/h1uWsp79fbf0cvvtaAX6s9kVzmKrgCplAJtX68yy0/PIjC5fh22vIgPw=="
	argonHash = "$argon2id$v=19$m=64,t=2,p=2$c2l4dGVlbiBieXRlIHNsdA$uxDrOXZykNCg9ZDh7Bymwz0+9QhBqT6WvPPe5G7mShw"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func admits(t *testing.T, text, user, password string) bool {
	t.Helper()
	f, err := Parse("f", text)
	must(t, err)
	hash, known := f.Lookup(user)
	if !known {
		return false
	}
	matches, err := hash.Matches([]byte(password))
	must(t, err)
	return matches
}

func TestKnownHashes(t *testing.T) {
	for name, hash := range map[string]string{"six": sixHash, "old": oldHash, "new": newHash, "argon": argonHash} {
		if !admits(t, "u:"+hash, "u", "pw-"+name) {
			t.Errorf("%s: the right password is refused", name)
		}
		for _, wrong := range []string{"", "pw-", "pw-" + name + " ", hash} {
			if admits(t, "u:"+hash, "u", wrong) {
				t.Errorf("%s: %q is admitted", name, wrong)
			}
		}
	}
}

func TestNewHashes(t *testing.T) {
	for _, cost := range []Cost{{Scheme: SHA512}, {Scheme: PBKDF2, Iterations: 5}, {Argon2id, 1, 64, 2}} {
		first, err := cost.Hash([]byte("pä:ss"))
		must(t, err)
		second, err := cost.Hash([]byte("pä:ss"))
		must(t, err)
		parsed, err := ParseHash(first)
		must(t, err)
		if first == second || parsed.Cost != cost || !admits(t, "u:"+first, "u", "pä:ss") {
			t.Errorf("%v: got %s and %s", cost, first, second)
		}
		if cost.Scheme != Argon2id && len(parsed.salt) != 12 {
			t.Errorf("%v: Mosquitto 2.0 cannot read a salt of %d bytes", cost, len(parsed.salt))
		}
	}
}

func TestLayouts(t *testing.T) {
	for _, layout := range []string{
		"café 2:%s", "\r\n\r\ncafé 2:%s\r\n", "#\rcafé 2:%s\r", "\tcafé 2\t:\t%s\t\n", "\uFEFFcafé 2\u00A0: %s\u00A0\n\x1A",
		"# caf\xE9\n  # x:y\ncafé 2:%s", "a line without a colon\ncafé 2:%s", "café 2:%s:more:fields", "café 2::%s", "café 2:%s # the porch",
	} {
		if !admits(t, fmt.Sprintf(layout, oldHash), "café 2", "pw-old") {
			t.Errorf("%q is misread", layout)
		}
	}
}

func TestRefusals(t *testing.T) {
	argon := func(cost string) string { return "u:" + strings.Replace(argonHash, "v=19$m=64,t=2,p=2", cost, 1) }
	for line, want := range map[string]string{
		"u:hunter2":                                  "not hashed; weir passwd -U",
		"u:$hunter2$":                                "not hashed",
		"u:":                                         "no password",
		":" + oldHash:                                "no user name",
		"first:" + oldHash:                           `"first" is on line 1 already`,
		"caf\xE9:" + oldHash:                         "not UTF-8",
		"u:$2y$10$hunter2hunter2hunter2":             "not of the kind",
		"u:{SHA}hunter2hunter2hunter2=":              "not of the kind",
		"u:" + oldHash[:80]:                          "cut short",
		"u:" + oldHash + "v:" + oldHash:              "damaged",
		"u:$6$rounds=5000$hunter2$hunter2":           "crypt(3)",
		"u:$7$0" + oldHash[6:]:                       "iterations",
		"u:$7$10000001" + oldHash[6:]:                "iterations",
		argon("v=16$m=64,t=2,p=2"):                   "version 19",
		argon("v=19$m=64,t=0,p=2"):                   "damaged",
		argon("v=19$m=64,t=1,p=0"):                   "damaged",
		argon("v=19$m=64,t=2,p=2,x"):                 "damaged",
		argon("v=19$m=2097152,t=1,p=1"):              "costs too much",
		argon("v=19$m=64,t=4294967297,p=1"):          "costs too much",
		argon("v=19$m=65536,t=1,p=256"):              "costs too much",
		argon("v=19$m=64,t=1,p=2305843009213693952"): "damaged",
	} {
		_, err := Parse("f", "first:"+sixHash+"\n"+line)
		got := fmt.Sprint(err)
		if !strings.HasPrefix(got, "f line 2: ") || !strings.Contains(got, want) || strings.Contains(got, "hunter2") || strings.Contains(got, "1lLk") {
			t.Errorf("%q: got %s, want %s", line, got, want)
		}
	}
}

func TestDecoyHasTheCommonestCost(t *testing.T) {
	f, err := Parse("f", "a:"+sixHash+"\nb:"+newHash+"\nc:"+newHash+"\nd:"+argonHash)
	must(t, err)
	if hash, known := f.Lookup("nobody"); known || hash.Cost != (Cost{Scheme: PBKDF2, Iterations: 1000}) {
		t.Errorf("got %v, %v", hash.Cost, known)
	}
}

func BenchmarkMillionUsers(b *testing.B) {
	var text strings.Builder
	for i := range 1_000_000 {
		fmt.Fprintf(&text, "user%d:%s\n", i, newHash)
	}
	for b.Loop() {
		if _, err := Parse("f", text.String()); err != nil {
			b.Fatal(err)
		}
	}
}
