package report

import "slices"

// The layout of a chart, in pixels. Names are to the left of the bars, and valueRoom is kept free
// to the right of the longest bar.
const (
	chartWidth  = 400
	rowHeight   = 19
	valueRoom   = 130
	letterWidth = 7
	longestName = 18
	colours     = 8
)

// chart is one metric of one scenario, with a bar for each broker. Bars start at 0.
type chart struct {
	Title, Subtitle string
	Better          Direction
	Bars            []bar
	// Left is where the bars start.
	Left, Width, Height int
}

type bar struct {
	Broker, Label string // the label may be cut short
	cell
	Colour, Y int
	// Length is the bar's length, which shows the median. A line from Min to Max shows the range of the runs.
	Length, Min, Max float64
	// Incomplete says that some run was invalid. Limited says that the generator was the bottleneck
	// in a valid run.
	Incomplete, Limited bool
}

// TextAt is where the bar's value goes.
func (b bar) TextAt() float64 { return max(b.Length, b.Max) + 6 }

func (r *Report) chart(s *Section, m Metric) chart {
	c := chart{Title: m.Name, Better: m.Better, Width: chartWidth, Height: rowHeight * len(s.Entries)}
	var most float64
	for _, e := range s.Entries {
		c.Left = max(c.Left, 10+letterWidth*len([]rune(shorten(e.Broker, longestName))))
		most = max(most, e.Figures[m.Key].Max)
	}
	scale := func(value float64) float64 {
		if value <= 0 {
			return 0
		}
		return max(1, value/most*float64(chartWidth-c.Left-valueRoom))
	}
	for i, e := range s.Entries {
		f, measured := e.Figures[m.Key]
		b := bar{
			Broker: e.Broker, Label: shorten(e.Broker, longestName), cell: r.cell(e, m), Colour: i % colours, Y: i * rowHeight,
			Length: scale(f.Median), Min: scale(f.Min), Max: scale(f.Max), Incomplete: e.Counted < len(e.Runs),
			Limited: m.Timed && slices.ContainsFunc(e.Runs, func(run Run) bool { return run.Limited && run.Problem == "" }),
		}
		if !measured && e.Counted == 0 {
			b.Value = "no run counts"
		} else if !measured {
			b.Value = "not measured"
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}

func shorten(text string, most int) string {
	if letters := []rune(text); len(letters) > most {
		return string(letters[:most-1]) + "…"
	}
	return text
}

// charts returns a chart for each of a scenario's first n metrics whose direction is not Neither.
func (r *Report) charts(s *Section, n int) (charts []chart) {
	for _, m := range s.Metrics {
		if m.Better != Neither && len(charts) < n {
			charts = append(charts, r.chart(s, m))
		}
	}
	if charts == nil {
		charts = append(charts, r.chart(s, Metric{Name: "No figures"}))
	}
	return charts
}

// headlines returns the charts that summarize all scenarios.
func (r *Report) headlines() (charts []chart) {
	for _, s := range r.Scenarios {
		for _, c := range r.charts(s, s.Headlines) {
			c.Title, c.Subtitle = s.Name, c.Title
			charts = append(charts, c)
		}
	}
	return charts
}

// legend returns the lines that explain the charts, and any marks that they contain.
func (r *Report) legend(charts []chart) []string {
	has := func(mark func(bar) bool) bool {
		return slices.ContainsFunc(charts, func(c chart) bool { return slices.ContainsFunc(c.Bars, mark) })
	}
	lines := []string{"Bars are medians, lines the range of the runs, and × a multiple of " + shorten(r.Baseline, longestName) + ". Each chart has its own scale."}
	if has(func(b bar) bool { return b.Incomplete }) {
		lines = append(lines, "! Some runs do not count, and are left out.")
	}
	if has(func(b bar) bool { return b.Limited }) {
		lines = append(lines, "† The generator was the limit in some runs.")
	}
	return lines
}
