//go:build release

package e2e

import (
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestReleasedCommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		tags := r.flagTags(t)
		unmatched := maps.Clone(tags)
		for _, command := range commandsOf(t, r.binary()) {
			released := helpOf(t, r.binary(), command)
			t.Run(command, func(t *testing.T) {
				checkHelp(t, released, helpOf(t, Binary(), command))
				checkSpellings(t, r, released, tags)
				checkEnums(t, released, tags)
			})
			for _, f := range released.flags {
				delete(unmatched, f.text)
			}
			for _, text := range released.arguments {
				delete(unmatched, text)
			}
		}
		for _, tag := range unmatched {
			t.Errorf("the test finds no flag or argument in the release's help for the tag %s", tag)
		}
	})
}

// checkHelp checks that short forms and variables still belong to the same flags, and that no more is required than before.
func checkHelp(t *testing.T, released, current commandHelp) {
	names := func(h commandHelp) nameSet {
		set := nameSet{}
		for _, f := range h.flags {
			set["--"+f.name] = true
			if f.short != "" {
				set[f.short+" for --"+f.name] = true
			}
			if f.variable != "" {
				set["$"+f.variable+" for --"+f.name] = true
			}
		}
		for i := range h.arguments {
			set[fmt.Sprint("argument ", i+1)] = true
		}
		return set
	}
	mustKeep(t, "the help", names(released), names(current))

	releasedFlags, releasedArguments := released.required()
	currentFlags, currentArguments := current.required()
	isNew := func(flag string) bool { return !slices.Contains(releasedFlags, flag) }
	if currentArguments > releasedArguments || slices.ContainsFunc(currentFlags, isNew) {
		t.Errorf("the command requires more than in the release: its usage was %s, and is %s", released.usage, current.usage)
	}
}

// checkSpellings has the current binary parse every spelling of every flag, with each value that the release accepts.
func checkSpellings(t *testing.T, r release, released commandHelp, tags map[string]reflect.StructTag) {
	values, args := released.acceptedValues(t, r.binary()), released.with("--help")
	for _, f := range released.flags {
		spellings := []string{"--" + f.name}
		if f.short != "" {
			spellings = append(spellings, f.short)
		}
		if f.negatable {
			spellings = append(spellings, "--no-"+f.name)
		}
		if aliases, ok := tags[f.text].Lookup("aliases"); ok {
			for alias := range strings.SplitSeq(aliases, ",") {
				spellings = append(spellings, "--"+alias)
			}
		}
		for _, spelling := range spellings {
			if f.placeholder == "" {
				args = append(args, spelling)
			}
			for _, value := range values[f.name] {
				args = append(args, spelling, value)
			}
		}
	}
	if output, ok := runVersion(t, Binary(), args...); !ok {
		t.Errorf("the current version refuses a flag or value of the release: %s", output)
	}
}

// checkEnums covers the flags and arguments with an enum tag. Kong checks those only when the command is about to run,
// so the test gives each a wrong value, and reads the choices from the error.
func checkEnums(t *testing.T, released commandHelp, tags map[string]reflect.StructTag) {
	check := func(text string, args ...string) {
		enum, ok := tags[text].Lookup("enum")
		if !ok {
			return
		}
		output, _ := runVersion(t, Binary(), released.with(args...)...)
		for choice := range strings.SplitSeq(enum, ",") {
			if !slices.Contains(choicesIn(output), choice) {
				t.Errorf("the release has the choice %s, and the current version answers %s with: %s", choice, args, output)
			}
		}
	}
	for _, f := range released.flags {
		check(f.text, "--"+f.name, probeValue)
	}
	for i, text := range released.arguments {
		check(text, slices.Repeat([]string{probeValue}, i+1)...)
	}
}

// configKey returns the key of a flag of weir serve, or "" for a flag that the config file cannot set.
func configKey(f flagHelp) string {
	if f.variable == "" || f.name == "config" {
		return ""
	}
	return strings.ReplaceAll(f.name, "-", "_")
}

// All keys together are no valid configuration, since some exclude others. So the file ends with an unknown key.
// The keys are read in order, and an error about the last shows that all others were accepted.
func TestReleasedConfigKeysAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		serve := helpOf(t, r.binary(), "serve")
		values := serve.acceptedValues(t, r.binary())
		var text strings.Builder
		for _, f := range serve.flags {
			switch key := configKey(f); {
			case key == "":
			case f.placeholder == "":
				fmt.Fprintf(&text, "%s = true\n", key)
			case strings.HasSuffix(f.placeholder, ",..."):
				fmt.Fprintf(&text, "%s = [%q]\n", key, values[f.name][0])
			default:
				fmt.Fprintf(&text, "%s = %q\n", key, values[f.name][0])
			}
		}
		file := WriteFile(t, filepath.Join(t.TempDir(), "weir.toml"), text.String()+"end_of_the_keys = true\n")
		for _, binary := range []string{r.binary(), Binary()} {
			if output, _ := runVersion(t, binary, "config", "check", file); !strings.Contains(output, "end_of_the_keys") {
				t.Errorf("%s refuses a key of the release: %s", binary, output)
			}
		}
	})
}

// Some config keys are also options in a listener's URL.
func TestReleasedListenerOptionsAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		// The value is decoded only if the option exists, so an error about the value shows that the option does.
		hasOption := func(binary, key string) bool {
			output, _ := runVersion(t, binary, "config", "check", "--listen", "wss://127.0.0.1:0?"+key+"=%")
			return strings.Contains(output, "invalid URL escape")
		}
		released, current := nameSet{}, nameSet{}
		for _, f := range helpOf(t, r.binary(), "serve").flags {
			if key := configKey(f); key != "" && hasOption(r.binary(), key) {
				released[key], current[key] = true, hasOption(Binary(), key)
			}
		}
		mustKeep(t, "the options of a listener", released, current)
	})
}

// A plugin's path may be followed by keys for the broker, such as weir.timeout. The error about an unknown key lists them.
func TestReleasedPluginOptionsAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		inspect := func(binary, key, value string) string {
			output, _ := runVersion(t, binary, "plugin", "inspect", "missing,"+key+"="+value)
			return output
		}
		released, current := nameSet{}, nameSet{}
		for _, key := range regexp.MustCompile(`weir\.[a-z_]+`).FindAllString(inspect(r.binary(), "weir.0", ""), -1) {
			values := choicesIn(inspect(r.binary(), key, probeValue))
			if values == nil {
				values = []string{probeValue}
			}
			for _, value := range values {
				// The file is opened only once the option is accepted.
				option := key + "=" + value
				released[option], current[option] = true, strings.Contains(inspect(Binary(), key, value), "no such file")
			}
		}
		mustKeep(t, "the options of a plugin", released, current)
	})
}

func TestReleasedBenchScenariosAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		scenarios := func(binary string) nameSet {
			names := nameSet{}
			for line := range strings.Lines(mustRunVersion(t, binary, "bench", "list")) {
				name, _, _ := strings.Cut(line, " ")
				names[name] = true
			}
			return names
		}
		mustKeep(t, "weir bench list", scenarios(r.binary()), scenarios(Binary()))
	})
}
