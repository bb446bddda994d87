package opscmd

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// nameText formats a client id, a topic or another name as one field of a line. An empty name becomes "-". A name is
// quoted if it could be mistaken for an empty name or for several fields.
func nameText(s string) string {
	switch {
	case s == "":
		return "-"
	case s == "-" || strings.ContainsAny(s, ` "`):
		return inQuotes(s)
	}
	return termtext.Safe(s)
}

func inQuotes(s string) string { return `"` + strings.ReplaceAll(termtext.Safe(s), `"`, `\"`) + `"` }

// payloadText quotes a payload, and marks it if it is only the start.
func payloadText(p *adminapi.Payload) string {
	if p.Truncated {
		return inQuotes(p.Payload) + "…"
	}
	return inQuotes(p.Payload)
}

func bytesText(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	value, unit := float64(n)/1024, 0
	for ; value >= 1024; unit++ {
		value /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", value, "KMGTPE"[unit])
}

// durationText formats a duration in its two largest units.
func durationText(d time.Duration) string {
	s := int64(d.Abs().Round(time.Second).Seconds())
	switch {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	}
	return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
}

// timeText formats a time in the local zone, with its distance from now. It returns "" for the zero time.
func timeText(t time.Time) string {
	form := "%s (%s ago)"
	switch {
	case t.IsZero():
		return ""
	case time.Until(t) > time.Second:
		form = "%s (in %s)"
	}
	return fmt.Sprintf(form, t.Local().Format("2006-01-02 15:04:05 MST"), durationText(time.Since(t)))
}

// namedCountsText lists the counts that are not 0, by name.
func namedCountsText(counts map[string]int64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] != 0 {
			parts = append(parts, fmt.Sprint(nameText(name), " ", counts[name]))
		}
	}
	return strings.Join(parts, ", ")
}

func countText(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func fileText(name, dash string) string {
	if name == "-" {
		return dash
	}
	return nameText(name)
}
