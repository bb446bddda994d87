package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"

	"github.com/weirmq/weir/internal/termtext"
)

// outputFlag is shared by the commands that print for people or for programs.
type outputFlag struct {
	JSON bool `name:"json" help:"Print JSON."`
}

// print writes value as JSON, or else the text.
func (o outputFlag) print(to io.Writer, value any, text string) error {
	if o.JSON {
		text = jsonText(value, "  ")
	}
	_, err := io.WriteString(to, text)
	return err
}

// jsonText ends in a newline, and has no other without an indent.
func jsonText(value any, indent string) string {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	_ = encoder.Encode(value) // all values are plain data, or were decoded from JSON
	return string(termtext.SafeJSON(text.Bytes()))
}

// nameText makes a client id, a topic or another name one field of a line: "-" if it is empty, and in
// quotes if it could pass for that, or for several.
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

// table is rows of cells that are safe to print.
type table [][]string

// maxColumn keeps one long name from widening every row. It is not cut, but pushes its own row on.
const maxColumn = 48

func (g *table) add(cells ...string) { *g = append(*g, cells) }

// addField adds a label and its value, unless that is empty.
func (g *table) addField(label, value string) {
	if value != "" {
		g.add(label, value)
	}
}

func (g table) String() string {
	widths := map[int]int{}
	for _, row := range g {
		for i, cell := range row {
			if n := displayWidth(cell); n <= maxColumn {
				widths[i] = max(widths[i], n)
			}
		}
	}
	var text strings.Builder
	for _, row := range g {
		var line string
		for i, cell := range row {
			line += cell + strings.Repeat(" ", max(widths[i]-displayWidth(cell), 0)+2)
		}
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String()
}

func displayWidth(s string) (n int) {
	for _, r := range s {
		switch kind := width.LookupRune(r).Kind(); {
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		case r <= unicode.MaxASCII || !unicode.Is(unicode.Mn, r):
			n++
		}
	}
	return n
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

// durationText is a duration in its two largest units.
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

// timeText is a local time, and how far off it is. It is empty for the zero time.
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
