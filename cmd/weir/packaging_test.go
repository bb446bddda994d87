package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/doctor"
	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func readPackagingFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("packaging", name))
	weirtest.Must(t, err)
	return string(text)
}

func TestPackagedConfigShowsEverySetting(t *testing.T) {
	t.Parallel()
	file := readPackagingFile(t, "weir.toml")
	packaged := []string{"--data", "/var/lib/weir", "--control-characters", "refuse"} // where it differs from the defaults
	want, err := parseConfig(t, "", packaged...)
	weirtest.Must(t, err)
	if got, err := parseConfig(t, file); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("as it is, the file gives %+v, %v", got, err)
	}
	parsed, err := newParser(new(commands)).Parse([]string{"serve"})
	weirtest.Must(t, err)
	lines := regexp.MustCompile(`(?m)^#?((\w+) = .*?)( # example)?$`).FindAllStringSubmatch(file, -1)
	for _, flag := range parsed.Selected().Flags {
		key := strings.ReplaceAll(flag.Name, "-", "_")
		i := slices.IndexFunc(lines, func(line []string) bool { return line[2] == key })
		if i < 0 {
			if key != "config" {
				t.Errorf("packaging/weir.toml lacks %s", key)
			}
			continue
		}
		line, example := lines[i][1], lines[i][3] != ""
		switch got, err := parseConfig(t, line, packaged...); {
		case err != nil:
			t.Errorf("%s: %v", line, err)
		case example && (flag.HasDefault || flag.IsBool()), !example && !reflect.DeepEqual(got, want):
			t.Errorf("%s does not show the default, %q", line, flag.Default)
		}
		lines = slices.Delete(lines, i, i+1)
	}
	for _, line := range lines {
		t.Errorf("%s is a repeat, or no setting", line[1])
	}
}

func TestUnitHasTheLimitThatDoctorAssumes(t *testing.T) {
	t.Parallel()
	if want := fmt.Sprintf("\nLimitNOFILE=%d\n", doctor.PackagedOpenFiles); !strings.Contains(readPackagingFile(t, "weir.service"), want) {
		t.Errorf("the unit lacks %q", want)
	}
}

func TestPackageVersionWithoutGit(t *testing.T) {
	t.Parallel()
	script, err := filepath.Abs("packaging/version.sh")
	weirtest.Must(t, err)
	for given, want := range map[string]string{"": "0.0.0\n", "v1.2.0": "1.2.0\n", "1.2.0-rc1": "1.2.0~rc1\n", "abc1234": "", "1 2": ""} {
		cmd := exec.Command("sh", script)
		cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "VERSION="+given)
		if got, err := cmd.Output(); string(got) != want || (err != nil) != (want == "") {
			t.Errorf("VERSION=%s gives %q, %v; want %q", given, got, err, want)
		}
	}
}

// parseConfig returns the settings that a config file and flags give.
func parseConfig(t *testing.T, file string, flags ...string) (config.Settings, error) {
	t.Helper()
	path := weirtest.WriteFile(t, filepath.Join(t.TempDir(), "weir.toml"), file)
	s, _, err := config.Parse(append([]string{"serve", "--config", path}, flags...))
	return s, err
}
