package listenurl

import (
	"strings"
	"testing"
)

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Binding{
		"127.0.0.1:1883":           {"tcp4", "127.0.0.1:1883", false},
		"TLS://0.0.0.0:8883/":      {"tcp4", "0.0.0.0:8883", true},
		":1883":                    {"tcp", ":1883", true},
		"ws://[::1]:80/mqtt":       {"tcp", "[::1]:80", false},
		"wss://[::]:443":           {"tcp", "[::]:443", true},
		"unix:///run/weir/a b.sck": {"unix", "/run/weir/a b.sck", false},
	} {
		u, err := Parse(text)
		if got, resolveErr := u.Resolve(); err != nil || resolveErr != nil || got != want {
			t.Errorf("%s: %+v, %v, %v", text, got, err, resolveErr)
		}
	}
}

func TestMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"":                  "write HOST:PORT",
		"unix://":           "write HOST:PORT",
		"mqtts://host:8883": "tls://",
		"tls://host":        "missing port",
		"1883":              "missing port",
		"::1:1883":          "brackets",
		"tcp://host:1/mqtt": "nothing may follow the port",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: want %q, got %v", text, want, err)
		}
	}
}
