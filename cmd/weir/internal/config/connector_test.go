package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/testcert"
)

func loadConnectors(t *testing.T, file string) ([]connector.Config, error) {
	t.Helper()
	s, err := parseConfig(t, file)
	if err != nil {
		return nil, err
	}
	return s.Connectors.Load(&s.Limits)
}

func TestConnectorsOfEveryKind(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "ca")
	client, secret := ca.Client("edge"), testcert.File(t, "secret", []byte("s3cret\r\n"))
	configs, err := loadConnectors(t, fmt.Sprintf(`
		max_backlog = "1MiB"
		backlog_full = "refuse"

		[[bridge]]
		name = "hub"
		url = ["tls://a.example", "wss://b.example/mqtt?token=s3cret"]
		username = "site-7"
		password_file = %[1]q
		protocol = 5
		keepalive = "1m"
		tls_ca = %[2]q
		tls_cert = %[3]q
		tls_key = %[4]q
		tls_alpn = "mqtt"
		  [[bridge.route]]
		  direction = "out"
		  filter = "sensors/#"
		  local_prefix = "here/"
		  [[bridge.route]]
		  direction = "in"
		  filter = "cmd/#"

		[[sink]]
		name = "db"
		url = "postgres://weir:s3cret@db.example/iot"
		filters = "site/#"
		max_backlog = "5GB"
		backlog_full = "drop-oldest"
		store_qos0 = true

		[[bridge]]
		name = "short"
		url = "hub.example"
		route = [{ direction = "both", filter = "#" }]

		[[sink]]
		name = "events"
		url = "kafka://k.example:9092/iot"
		filters = ["a", "b"]
		tls = true
		sasl = "plain"
		username = "weir"
		password = "s3cret"

		[[sink]]
		name = "hook"
		url = "https://h.example/s3cret"
		filters = ["#"]
		header_files = { Authorization = %[1]q }
		[sink.headers]
		X-Site = "7"
	`, secret, ca.File(), client.File(), client.KeyFile()))
	weirtest.Must(t, err)
	var got []string
	for _, c := range configs {
		c.Driver.Configure(&c.Consumer)
		v := c.Consumer
		got = append(got, fmt.Sprintln(v.Name, v.Kind, v.Target, v.Filters, v.MaxBacklog, v.RefuseWhenFull, v.StoreQoS0))
	}
	const want = `hub bridge tls://a.example:8883, wss://b.example:443/mqtt [here/sensors/#] 1048576 true false
short bridge tcp://hub.example:1883 [#] 1048576 true false
db postgres postgres://db.example:5432/iot [site/#] 5000000000 false true
events kafka kafka://k.example:9092/iot [a b] 1048576 true false
hook http https://h.example [#] 1048576 true false
`
	if got := strings.Join(got, ""); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestAWrongConnectorIsNamedWithItsLine(t *testing.T) {
	t.Parallel()
	const (
		bridge   = "[[bridge]]\nname = 'hub'\nurl = 'tcp://h'\n"
		route    = "[[bridge.route]]\ndirection = 'out'\nfilter = '#'\n"
		sink     = "[[sink]]\nname = 's'\nfilters = ['#']\n"
		postgres = sink + "url = 'postgres://h/db'\n"
	)
	for file, want := range map[string]string{
		bridge + "passwort = 's3cret'\n" + route:                       `line 4: a bridge has no key "passwort"; did you mean "password"?`,
		bridge + "password = s3cret\n" + route:                         `line 4: `,
		bridge + "password = 's3cret'\npassword_file = 'f'":            "line 5: password_file: give either password or password_file",
		bridge + "password_file = '/no/such/file'\n" + route:           "line 4: password_file: file: open /no/such/file",
		bridge + "keepalive = '100ms'\n" + route:                       "line 4: keepalive: must be from 1 to",
		bridge + "protocol = '4'\n" + route:                            "line 4: protocol: ",
		bridge + "tls_server_name = 'h'\n" + route:                     "line 3: url: tcp://h:1883 does not use TLS",
		bridge + "tls_ca = ''\n" + route:                               "line 4: tls_ca: it is empty",
		bridge + "state_topic = 'a/#'\n" + route:                       "line 4: state_topic: ",
		bridge:                                                         "line 1: route: a bridge needs at least one",
		bridge + route + "username = 'u'":                              "line 7: username: it is a key of the bridge",
		bridge + route + "qos = 3":                                     "line 7: qos: must be 0, 1 or 2",
		bridge + route + route + "remote_prefix = 'site-7'":            `line 10: remote_prefix: must end with "/"`,
		bridge + route + "[[bridge.route]]\nfilter = 'a'":              "line 7: direction: must be out, in or both",
		bridge + route + bridge + route + "fliter = 'a'":               `line 13: a route has no key "fliter"`,
		bridge + route + bridge + route:                                `line 8: name: another bridge or sink is named "hub" too`,
		bridge + "route = [{ direction = 'up', filter = '#' }]":        "line 4: direction: ",
		"[[bridge]]\nname = 'hub'\nurl = 'tcp://u:s3cret@h'\n" + route: "line 3: url: must have no user name or password",
		"[[bridge]]\nurl = 'h'\n" + route:                              "line 1: name: must be 1 to 64",
		"bridge = 'hub'":                                               "line 1: bridge: write it as a section",
		"[[bridges]]\nname = 'hub'":                                    `line 1: "bridges": the only sections are`,

		postgres + "listen = ':1883'":                                    "line 5: a PostgreSQL sink has no key \"listen\"; the broker's own keys go at the top",
		postgres + "headers = { A = 's3cret' }":                          `line 5: a PostgreSQL sink has no key "headers"`,
		postgres + "sql = 'INSERT INTO t VALUES (@topik)'":               "line 5: sql: ",
		postgres + "max_backlog = 0":                                     "line 5: max_backlog: must be at least 1",
		postgres + "backlog_full = 'wait'":                               "line 5: backlog_full: ",
		sink:                                                             "line 1: url: a sink needs one",
		sink + "url = 'mysql://u:s3cret@h'":                              "line 4: url: a sink needs one",
		sink + "url = 'postgres://u:s3cret@h:port/db'":                   "line 4: url: ",
		sink + "url = 'kafka://h:9092'":                                  "line 4: url: ",
		sink + "url = 'kafka://h:9092/t'\nsasl = 'magic'":                "line 5: sasl: ",
		sink + "url = 'http://h'\nheaders = { 'A B' = 's3cret' }":        "line 5: headers: ",
		sink + "url = 'http://h'\nheaders = ['A: s3cret']":               "line 5: headers: write {",
		"[[sink]]\nname = 's'\nurl = 'http://h'":                         "line 1: filters: name at least one",
		"[[sink]]\nname = 's'\nurl = 'http://h'\nfilters = 'a/#/b'":      "line 4: filters: ",
		"[[sink]]\nname = 's'\nurl = 'http://h'\nfilters = '$share/g/a'": "line 4: filters: \"$share/g/a\" is a shared subscription",
	} {
		_, err := loadConnectors(t, file)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s\n got %v\nwant %s", file, err, want)
		}
	}
}

func TestTheRevisionChangesWithTheSectionAndItsFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	revision := func(before, filter, password string, authority *testcert.CA) string {
		weirtest.Must(t, os.WriteFile(filepath.Join(dir, "password"), []byte(password), 0o600))
		weirtest.Must(t, os.WriteFile(filepath.Join(dir, "ca"), authority.PEM(), 0o600))
		configs, err := loadConnectors(t, fmt.Sprintf(
			"%s[[bridge]]\nname = 'b'\nurl = 'tls://h'\npassword_file = '%s/password'\ntls_ca = '%[2]s/ca'\n[[bridge.route]]\ndirection = 'in'\nfilter = %[3]q",
			before, dir, filter))
		weirtest.Must(t, err)
		return configs[0].Revision
	}
	ca := testcert.NewCA(t, "ca")
	first := revision("", "a", "one", ca)
	if revision("# a comment moves the lines\n", "a", "one", ca) != first {
		t.Error("a comment changes the revision")
	}
	for what, other := range map[string]string{
		"route": revision("", "b", "one", ca), "password": revision("", "a", "two", ca), "authority": revision("", "a", "one", testcert.NewCA(t, "new")),
	} {
		if other == first {
			t.Errorf("another %s leaves the revision as it is", what)
		}
	}
}
