// Package cli has what the commands of weir share: the types of flags, JSON output and the wording of errors.
package cli

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// These are the types of flags and settings. Each parses the same text from a flag, a variable or the config file.

// Count is a whole number from 0 to math.MaxInt32.
type Count int

// UnmarshalText parses a decimal number.
func (c *Count) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 31)
	if err != nil {
		return fmt.Errorf("%q is not a whole number from 0 to %d", text, math.MaxInt32)
	}
	*c = Count(n)
	return nil
}

// Size is a number of bytes.
type Size int64

var (
	sizeForm  = regexp.MustCompile(`^\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*$`)
	sizeUnits = map[string]float64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}
)

// UnmarshalText parses a number with an optional unit, such as 512KiB or 1.5GB.
func (s *Size) UnmarshalText(text []byte) error {
	if parts := sizeForm.FindStringSubmatch(strings.ToLower(string(text))); parts != nil {
		n, err := strconv.ParseFloat(parts[1], 64)
		unit := sizeUnits[parts[2]]
		// A fraction with no unit is refused, because its point is probably a thousands separator.
		if err == nil && unit != 0 && n*unit < 1<<62 && (unit > 1 || !strings.Contains(parts[1], ".")) {
			*s = Size(n * unit)
			return nil
		}
	}
	return fmt.Errorf(`%q is not a size; write a number of bytes, or one like "512KiB", "16MiB" or "1GB"`, text)
}

// Duration is a length of time. A bare number means seconds, the unit of MQTT's intervals.
type Duration time.Duration

// UnmarshalText parses a number of seconds, or a Go duration such as 500ms.
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ReplaceAll(string(text), " ", "")
	if _, err := strconv.Atoi(s); err == nil {
		s += "s"
	}
	parsed, err := time.ParseDuration(s)
	if err != nil || parsed < 0 {
		return fmt.Errorf(`%q is not a duration; write a number of seconds, or one like "500ms", "60s" or "2h"`, text)
	}
	*d = Duration(parsed)
	return nil
}

// Choose stores text in into if it is one of the choices. It ignores case and surrounding space.
func Choose[T ~string](into *T, text []byte, choices ...string) error {
	choice := strings.ToLower(strings.TrimSpace(string(text)))
	if !slices.Contains(choices, choice) {
		return &ChoiceError{string(text), choices}
	}
	*into = T(choice)
	return nil
}

// ChoiceError is the error of Choose.
type ChoiceError struct {
	Given   string
	Choices []string
}

func (e *ChoiceError) Error() string {
	return fmt.Sprintf("%q is not one of: %s", e.Given, strings.Join(e.Choices, ", "))
}

// Version is the version of the program. Package main binds it, so that the Run method of a command can take it.
type Version string
