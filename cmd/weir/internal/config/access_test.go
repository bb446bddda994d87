package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// parseAccess returns the access settings that a config file and flags give, and the plugins that those settings name.
func parseAccess(t *testing.T, file string, flags ...string) (AccessSettings, []PluginEntry, error) {
	t.Helper()
	s, from, err := Parse(append([]string{"serve", "--config", weirtest.WriteFile(t, t.TempDir()+"/weir.toml", file)}, flags...))
	weirtest.Must(t, err)
	entries, err := s.Access.PluginEntries(nil, from)
	return s.Access, entries, err
}

func TestIssuersAndAudiencesAreListsWhoseItemsMayHaveCommas(t *testing.T) {
	for setting, get := range map[string]func(AccessSettings) []string{
		"issuer":   func(s AccessSettings) []string { return s.JWTIssuer },
		"audience": func(s AccessSettings) []string { return s.JWTAudience },
	} {
		key, flag, variable := "jwt_"+setting, "--jwt-"+setting, "WEIR_JWT_"+strings.ToUpper(setting)
		expect := func(want []string, file string, flags ...string) {
			t.Helper()
			if s, _, err := parseAccess(t, file, flags...); err != nil || !slices.Equal(get(s), want) {
				t.Errorf("%s %q: got %q, %v; want %q", file, flags, get(s), err, want)
			}
		}
		expect([]string{"O=a, CN=b"}, key+` = "O=a, CN=b"`)
		expect([]string{"a,b", "c"}, key+` = ["a,b", "c"]`)
		expect([]string{`a\,b,c`}, "", flag, `a\,b,c`)
		for _, empty := range []string{`""`, `[]`, `["", ""]`, `"\n"`} {
			if _, _, err := parseAccess(t, key+" = "+empty); !strings.Contains(fmt.Sprint(err), "it is empty") {
				t.Errorf("%s = %s: got %v", key, empty, err)
			}
		}
		t.Setenv(variable, "a,b\r\nc\n")
		expect([]string{"a,b", "c"}, key+` = "file"`)
		expect([]string{"d", "e,f"}, "", flag, "d", flag, "e,f")
	}
}

func TestOnlyAFlagIsNotSplitIntoAPluginForEachLine(t *testing.T) {
	const two = "a.wasm,key=line 1\nb.wasm"
	expect := func(want int, file string, flags ...string) {
		t.Helper()
		if _, entries, err := parseAccess(t, file, flags...); err != nil || len(entries) != want {
			t.Errorf("%s %q: got %d plugins, %v; want %d", file, flags, len(entries), err, want)
		}
	}
	expect(1, "", "--plugin", two)
	expect(2, fmt.Sprintf("plugin = [%q]", two))
	expect(3, fmt.Sprintf("plugin = [%q, 'c.wasm']", two+"\r\n"))
	expect(2, fmt.Sprintf("plugin = %q", two))
	t.Setenv("WEIR_PLUGIN", two+"\n")
	expect(2, "")
	expect(1, "", "--plugin", two)
}
