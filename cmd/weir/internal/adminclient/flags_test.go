package adminclient

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestTheBrokerIsFound(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, folder := range []string{"packaged", "other", "weir-data"} {
		weirtest.Must(t, os.Mkdir(folder, 0o700))
	}
	weirtest.WriteFile(t, "packaged/admin-token", "P\n")
	weirtest.WriteFile(t, "other/admin-token", "\ufeffO\r\n")
	weirtest.WriteFile(t, "etc.toml", "data = 'packaged'\nadmin = '0.0.0.0:1'\nlisten = ['x']\n")
	weirtest.WriteFile(t, "other.toml", "data = 'other'\nadmin = 'https://192.0.2.1:2'\n")
	weirtest.WriteFile(t, "off.toml", "\nadmin = 'off'\n")
	weirtest.WriteFile(t, "wrong.toml", "admin = 9883\n")
	check := func(f Flags, want string) {
		t.Helper()
		e, err := f.locate("etc.toml")
		got := fmt.Sprint(e.url, " ", e.token)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%+v: got %q, want %q", f, got, want)
		}
	}
	check(Flags{}, "http://127.0.0.1:1 P")
	check(Flags{Admin: "localhost:3"}, "http://localhost:3 P")
	check(Flags{TokenFile: "other/admin-token"}, "http://127.0.0.1:1 O")
	check(Flags{Files: FileFlags{Data: "other"}}, "http://127.0.0.1:9883 O")
	check(Flags{Files: FileFlags{Config: "other.toml"}}, "https://192.0.2.1:2 O")
	check(Flags{Admin: "[::]:4", Files: FileFlags{Config: "other.toml", Data: "packaged"}}, "http://127.0.0.1:4 P")
	check(Flags{Admin: ":5"}, "http://127.0.0.1:5 P")
	check(Flags{Admin: "https://example.test/weir", TokenFile: "other/admin-token"}, "https://example.test/weir O")
	check(Flags{Admin: "192.0.2.1:2"}, "name the token for 192.0.2.1:2")
	check(Flags{Files: FileFlags{Config: "off.toml"}}, "off.toml line 2: the admin port is off")
	check(Flags{Files: FileFlags{Config: "wrong.toml"}}, "wrong.toml line 1: admin: write text")
	check(Flags{Files: FileFlags{Data: "nowhere"}}, "no admin token at nowhere/admin-token")
	check(Flags{TokenFile: "etc.toml"}, "does not hold a token")
	check(Flags{Admin: "http://a:secret@localhost:1"}, "takes no user")
	check(Flags{Admin: "localhost:0"}, "no port")
	for _, address := range []string{"9883", "localhost", "tcp://localhost:1", "http://", "localhost:x"} {
		check(Flags{Admin: address}, "is not HOST:PORT")
	}
	weirtest.WriteFile(t, "weir-data/admin-token", "L")
	check(Flags{}, "http://127.0.0.1:9883 L")
	t.Setenv("WEIR_ADMIN_TOKEN", "E")
	check(Flags{Files: FileFlags{Data: "other"}}, "http://127.0.0.1:9883 E")
	check(Flags{TokenFile: "other/admin-token"}, " O")
}

func TestTheDefaultsAreThoseOfServe(t *testing.T) {
	t.Parallel()
	if s, _, err := config.Parse([]string{"serve"}); err != nil || s.Admin != defaultAdminAddress || s.Data != defaultDataFolder {
		t.Error(s.Admin, s.Data, err)
	}
}

func TestTheTokenIsNotSentThroughAProxy(t *testing.T) {
	t.Parallel()
	client, err := (&Flags{Admin: "127.0.0.1:1", TokenFile: weirtest.WriteFile(t, t.TempDir()+"/token", "t")}).Connect()
	if err != nil || client.transport.Proxy != nil {
		t.Error("the client may use a proxy", err)
	}
}
