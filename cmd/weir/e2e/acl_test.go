package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestACLCheck(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "acl")
	Must(t, os.WriteFile(path, []byte("user anna\ntopic farm/#\ntopic deny farm/vault/#\npattern read dev/%c\npattern $SYS/#\n"), 0o600))
	for _, test := range []struct {
		args   string
		status int
		want   string
	}{
		{"--user anna farm/a", 0, `write     allowed by line 2: "topic farm/#"`},
		{"--user anna farm/vault read", 1, `read      denied by line 3: "topic deny farm/vault/#"`},
		{"--user anna $share/g/+/a", 0, "subscribe allowed by line 2"},
		{"--user anna +/vault/#", 1, "subscribe denied by line 3"},
		{"--client-id 7 dev/7 read", 0, "allowed by line 4"},
		{"--client-id 7 dev/7", 1, "write     denied: no line grants it"},
		{"dev/7 read", 1, "without --client-id"},
		{"--client-id a/b dev/a/b read", 1, "no grant from a pattern that uses it"},
		{"--client-id a+ $SYS/a read", 1, "with + or # gets no pattern grant"},
		{"$SYS/a write", 1, "only the broker publishes"},
		{"--user \x1b[2J \x1b[2J", 1, `no topic lines for the user "\x1b[2J"`},
		{"farm/# write", 2, "write takes a topic"},
		{"farm/#/a", 2, "not a topic or a filter"},
		{"--acl-file missing a", 1, "ACL file missing: no such file"},
	} {
		output, status := Execute(t, "env", append([]string{"WEIR_ACL_FILE=" + path, Binary(), "acl", "check"}, strings.Fields(test.args)...)...)
		if status != test.status || !strings.Contains(output, test.want) || strings.Contains(output, "\x1b") {
			t.Errorf("%q: status %d:\n%s", test.args, status, output)
		}
	}
}
