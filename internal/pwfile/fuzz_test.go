package pwfile

import (
	"maps"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// FuzzParse checks three things. A file that loads can be used. An edit changes only its own user.
// An upgrade keeps every hash, and leaves nothing for a second upgrade to do.
func FuzzParse(f *testing.F) {
	f.Add("a:"+sixHash+"\r\n# c\nb : "+argonHash+":x", "b")
	f.Add("a:"+oldHash+"\rb:plain\n", "c d")
	f.Add("\uFEFFa::"+sixHash+" # remark\nno colon\n\x1A", "a")
	f.Add("a:"+sixHash+"\na:{SHA}0123456789abcdefg\n:\n", "#")
	f.Fuzz(func(t *testing.T, text, user string) {
		before, err := Parse("f", text)
		checkUpgrade(t, text, before)
		if err != nil {
			if s := err.Error(); !strings.HasPrefix(s, "f line ") || !utf8.ValidString(s) || strings.ContainsFunc(s, unicode.IsControl) {
				t.Errorf("the message %q is not a line of text with a place", s)
			}
			return
		}
		for name := range before.users {
			if _, known := before.Lookup(name); !known {
				t.Fatalf("%q cannot be looked up", name)
			}
		}
		if CheckName(user) != nil {
			return
		}
		want := maps.Clone(before.users)
		added, existed := Set(text, user, sixHash)
		if existed != (want[user] != "") {
			t.Errorf("existed is %v", existed)
		}
		want[user] = sixHash
		expectUsers(t, added, want)
		deleted, _ := Delete(added, user)
		delete(want, user)
		expectUsers(t, deleted, want)
	})
}

func expectUsers(t *testing.T, text string, want map[string]string) {
	t.Helper()
	f, err := Parse("f", text)
	must(t, err)
	if !maps.Equal(f.users, want) {
		t.Fatalf("%q has %q, want %q", text, f.users, want)
	}
}

// checkUpgrade checks Upgrade on text. loaded is the result of parsing text, which may be nil.
func checkUpgrade(t *testing.T, text string, loaded *File) {
	hash := func([]byte) (string, error) { return oldHash, nil }
	upgraded, hashed, err := Upgrade("f", text, hash)
	if err != nil {
		return
	}
	if (hashed == 0) != (loaded != nil) || hashed == 0 && upgraded != text {
		t.Errorf("%d passwords were hashed in a file that loads as %v", hashed, loaded)
	}
	if again, more, err := Upgrade("f", upgraded, hash); again != upgraded || more > 0 {
		t.Errorf("%q was upgraded again, to %q, %v", upgraded, again, err)
	}
}

// FuzzHash checks that a hash which is accepted is within the limits on cost, and can be computed.
func FuzzHash(f *testing.F) {
	for _, hash := range []string{sixHash, oldHash, newHash, argonHash, "$2y$10$0123456789abcdef", strings.Replace(argonHash, "m=64", "m=16", 1)} {
		f.Add(hash)
	}
	f.Fuzz(func(t *testing.T, text string) {
		h, err := ParseHash(text)
		if err != nil {
			return
		}
		work := h.Iterations * max(h.Memory, 1)
		if h.Iterations > MaxIterations || h.Memory > maxMemory || h.Lanes > maxLanes || work < 0 || h.Scheme == Argon2id && work > maxWork {
			t.Fatalf("the cost is %+v", h.Cost)
		}
		if work <= 2000 {
			if matches, err := h.Matches([]byte("a password that the fuzzer does not know")); matches || err != nil {
				t.Errorf("a wrong password gives %v, %v", matches, err)
			}
		}
	})
}
