package report

import (
	"fmt"
	"math"
	"strconv"
)

// Format writes a value with its unit.
type Format func(float64) string

// Count writes a whole number with its thousands set apart.
func Count(n float64) string {
	text := strconv.FormatFloat(math.Abs(n), 'f', 0, 64)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	if n <= -0.5 {
		return "-" + text
	}
	return text
}

// digits writes at least three significant ones.
func digits(n float64) string {
	switch {
	case n >= 99.95:
		return Count(n)
	case n >= 9.995:
		return fmt.Sprintf("%.1f", n)
	}
	return fmt.Sprintf("%.2f", n)
}

// Nanoseconds keeps to one unit up to a millisecond, so that brokers' CPU times can be compared by eye.
func Nanoseconds(n float64) string {
	if n < 1e6 {
		return Count(n) + " ns"
	}
	return Microseconds(n / 1e3)
}

// Microseconds writes a time in the unit that suits it.
func Microseconds(n float64) string {
	switch {
	case n < 999.5:
		return Count(n) + " µs"
	case n < 999_500:
		return digits(n/1e3) + " ms"
	}
	return digits(n/1e6) + " s"
}

// Seconds writes a time in the unit that suits it.
func Seconds(n float64) string { return Microseconds(n * 1e6) }

// Bytes writes a size.
func Bytes(n float64) string {
	if n < 1<<20 {
		return Count(n) + " B"
	}
	return digits(n/(1<<20)) + " MiB"
}

// Percent writes a share.
func Percent(share float64) string { return Count(100*share) + "%" }

func ratio(n float64) string {
	if n < 0.1 {
		return fmt.Sprintf("%.2g×", n)
	}
	return digits(n) + "×"
}
