package report

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/weirmq/weir/internal/termtext"
)

// WriteText writes a table for each scenario.
func (r *Report) WriteText(w io.Writer) error {
	var text strings.Builder
	for _, s := range r.Scenarios {
		fmt.Fprintln(&text, termtext.Sentence(s.Name+": "+s.Load))
		for line := range strings.Lines(r.table(s)) {
			fmt.Fprintln(&text, strings.TrimRight(line, " \n"))
		}
		for _, remark := range s.remarks() {
			fmt.Fprintln(&text, termtext.Sentence("  ! "+remark.Broker+": "+remark.Text))
		}
		fmt.Fprintln(&text)
	}
	fmt.Fprintf(&text, "Medians of the runs that count, ± half their range, and × as a multiple of %s.\n", r.Baseline)
	_, err := io.WriteString(w, text.String())
	return err
}

func (r *Report) table(s *Section) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	row := func(name string, of func(*Entry) string) {
		fmt.Fprint(table, "  ", name)
		for _, e := range s.Entries {
			fmt.Fprint(table, "\t", of(e))
		}
		fmt.Fprintln(table)
	}
	row("", func(e *Entry) string { return e.Broker })
	for _, m := range s.Metrics {
		row(m.Name, func(e *Entry) string {
			c := r.cell(e, m)
			return strings.Join(strings.Fields(c.Value+" "+c.Spread+" "+c.Ratio), " ")
		})
	}
	row("Runs that count", func(e *Entry) string { return fmt.Sprint(e.Counted, " of ", len(e.Runs)) })
	_ = table.Flush() // writing to memory cannot fail
	return text.String()
}
