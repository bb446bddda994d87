package report

import (
	"fmt"
	"math"
	"strconv"
)

// Format formats a value with its unit.
type Format func(float64) string

// Count formats a whole number with commas between the thousands.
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

// digits formats n with at least three significant digits.
func digits(n float64) string {
	switch {
	case n >= 99.95:
		return Count(n)
	case n >= 9.995:
		return fmt.Sprintf("%.1f", n)
	}
	return fmt.Sprintf("%.2f", n)
}

// Nanoseconds formats a time. It uses ns for everything below a millisecond, so that brokers' CPU
// times are easy to compare.
func Nanoseconds(n float64) string {
	if n < 1e6 {
		return Count(n) + " ns"
	}
	return Microseconds(n / 1e3)
}

// Microseconds formats a time that is given in microseconds, in a suitable unit.
func Microseconds(n float64) string {
	switch {
	case n < 999.5:
		return Count(n) + " µs"
	case n < 999_500:
		return digits(n/1e3) + " ms"
	}
	return digits(n/1e6) + " s"
}

// Seconds formats a time that is given in seconds, in a suitable unit.
func Seconds(n float64) string { return Microseconds(n * 1e6) }

// Bytes formats a size.
func Bytes(n float64) string {
	if n < 1<<20 {
		return Count(n) + " B"
	}
	return digits(n/(1<<20)) + " MiB"
}

// Percent formats a fraction as a percentage.
func Percent(share float64) string { return Count(100*share) + "%" }

func ratio(n float64) string {
	if n < 0.1 {
		return fmt.Sprintf("%.2g×", n)
	}
	return digits(n) + "×"
}
