package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core"
)

// parseConfig returns the settings that a config file and flags give.
func parseConfig(t *testing.T, file string, flags ...string) (Settings, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "weir.toml")
	weirtest.Must(t, os.WriteFile(path, []byte(file), 0o600))
	s, _, err := Parse(append([]string{"serve", "--config", path}, flags...))
	return s, err
}

func TestDefaultsAreThoseOfCore(t *testing.T) {
	t.Parallel()
	if s, err := parseConfig(t, ""); err != nil || s.Limits.Core() != core.DefaultLimits() {
		t.Errorf("%+v, %v", s, err)
	}
}

func TestFlagsOverrideVariablesOverrideTheFile(t *testing.T) {
	t.Setenv("WEIR_DATA", "variable")
	t.Setenv("WEIR_ADMIN", "variable")
	s, err := parseConfig(t, `
		data = "file"
		admin = "file"
		listen = ["a", "b"]
		allow_anonymous = true
		max_keepalive = 60
		max_packet_size = "1.5 MiB"
		max_subscriptions = 1_000
		backlog_full = "refuse"
	`, "--data", "flag", "--allow-anonymous=false")
	weirtest.Must(t, err)
	limits := s.Limits.Core()
	got := []any{s.Data, s.Admin, s.Listen, s.AllowAnonymous, limits.MaxKeepAlive, limits.MaxPacketSize, limits.MaxSubscriptions, limits.RefuseWhenFull}
	if want := []any{"flag", "variable", []string{"a", "b"}, false, time.Minute, 3 << 19, 1000, true}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	t.Parallel()
	const file = "# café\nlisten = \"a\"\ndata = \"données\"\n"
	windows := strings.ReplaceAll(file, "\n", "\r\n")
	texts := []string{"\ufeff" + windows, strings.ReplaceAll(file, "\n", "\r"), strings.TrimSpace(file)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		text, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(windows)
		weirtest.Must(t, err)
		texts = append(texts, text)
	}
	for _, text := range texts {
		if s, err := parseConfig(t, text); err != nil || s.Data != "données" || s.Listen[0] != "a" {
			t.Errorf("%q: %+v, %v", text, s, err)
		}
	}
}

func TestErrorsNameTheLineAndTheKey(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		`max_keep_alive = 60`:      `unknown key "max_keep_alive"; did you mean "max_keepalive"?`,
		`colour = "blue"`:          `unknown key "colour"; docs/configuration.md`,
		`[limits]`:                 `"limits": the only sections are [[bridge]] and [[sink]]`,
		`log.level = "info"`:       `"log": the only sections are [[bridge]] and [[sink]]`,
		`max_inflight = 0`:         `max_inflight: must be at least 1, not 0`,
		`max_inflight = -1`:        `max_inflight: "-1" is not a whole number`,
		`max_inflight = 10.000`:    `max_inflight: write a whole number`,
		`max_backlog = "1 bushel"`: `max_backlog: "1 bushel" is not a size`,
		`max_keepalive = "1ms"`:    `max_keepalive: must be at least 1s`,
		`log_level = "loud"`:       `log_level: "loud" is not one of: debug,`,
		`allow_anonymous = "yes"`:  `allow_anonymous: write true or false`,
		`listen = 1883`:            `listen: write text in quotes`,
		`listen = []`:              `listen: name at least one`,
		`max_keepalive = 60s`:      `"max_keepalive = 60s"`,
		`admin = "twice"`:          `admin`,
		`data = “weir”`:            `"data = “weir”"`,
		`data = "C:\weir"`:         `"data = \"C:\\weir\""`,
		"data = \"donn\xe9es\"":    `the text is not UTF-8`,
	} {
		_, err := parseConfig(t, "# Weir\nadmin = \"off\"\n"+line+"\n")
		if err == nil || !strings.Contains(err.Error(), "weir.toml line 3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: want line 3 and %s, got: %v", line, want, err)
		}
	}
}

func TestSyntaxErrorsDoNotRepeatSecrets(t *testing.T) {
	t.Parallel()
	for _, file := range []string{
		`plugin = ["a.wasm,token=hunter2]`, "plugin = [\n\"a.wasm,token=hunter2\\,3\"\n]", `jwt_jwks = https://u:hunter2@id.example/keys`,
	} {
		if _, err := parseConfig(t, file); err == nil || !strings.Contains(err.Error(), "weir.toml line ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", file, err)
		}
	}
}

func TestEverySettingIsDocumentedWithItsDefault(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../../../docs/configuration.md")
	weirtest.Must(t, err)
	_, parsed, err := parseFlags([]string{"serve"})
	weirtest.Must(t, err)
	for _, flag := range parsed.Flags() {
		if flag.Name == "help" || flag.Name == "config" {
			continue
		}
		if flag.IsBool() {
			flag.Default = "false"
		}
		if row := strings.Replace("| `"+keyOf(flag)+"` | `"+flag.Default+"` |", " `` ", " ", 1); !strings.Contains(string(manual), row) {
			t.Errorf("the manual has no row %s", row)
		}
		if want := "WEIR_" + strings.ToUpper(keyOf(flag)); !reflect.DeepEqual(flag.Envs, []string{want}) {
			t.Errorf("--%s has the variables %q", flag.Name, flag.Envs)
		}
	}
}
