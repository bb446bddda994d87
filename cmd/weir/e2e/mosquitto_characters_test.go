//go:build mosquitto

package e2e

import (
	"net"
	"net/http"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
)

func TestRefusingControlCharactersLetsMosquittoSubIn(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		p := s.Connect("panel")
		p.Retain("z/\tswitch", "on", 1)
		p.Retain("z/a\uFDD0", "on", 1)
		p.Retain("z/b", "on", 1, mqtt.Properties{}.AddUser("note", "two\nlines"))
		p.Retain("z/lamp", "off", 1)
		s.AwaitLog(`"incident":"control_character"`, `"client":"panel"`, `"topic":"z/\tswitch"`)
		s.Stop()
		s.Args = []string{"--control-characters", "refuse"}
		s.Start()

		host, port, err := net.SplitHostPort(s.Addr)
		Must(t, err)
		for _, v := range []string{"mqttv311", "mqttv5"} {
			output, _ := Execute(t, "mosquitto_sub", "-h", host, "-p", port, "-V", v, "-t", "z/#", "-v", "-C", "1", "-W", "20")
			if output != "z/lamp off\n" {
				t.Errorf("%s got %q", v, output)
			}
		}
		client := new(http.Client)
		defer client.CloseIdleConnections()
		if list, err := s.Request(client, "GET", "/api/v1/retained", ""); err != nil || !strings.Contains(list, `"z/\tswitch"`) {
			t.Errorf("the operator sees %s, %v", list, err)
		}
		_, err = s.Request(client, "DELETE", "/api/v1/retained?filter=z/%09switch", "")
		if n := s.Metric("weir_retained_messages"); err != nil || n != 3 {
			t.Errorf("%d messages are left: %v", n, err)
		}
	})
}
