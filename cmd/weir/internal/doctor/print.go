package doctor

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// String returns a table of the checks, and then the commands that make the changes.
func (r *Report) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "For %s connections:\n\n", amount(r.Connections, ""))
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "CHECK\tHAVE\tNEED\tSTATUS\tNOTE")
	for _, c := range r.Checks {
		have, need := "-", "-"
		switch {
		case c.Have != nil && *c.Have < unlimited:
			have = amount(*c.Have, c.Unit)
		case c.Status == OK:
			have = "no limit"
		}
		if c.Need > 0 {
			need = amount(c.Need, c.Unit)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", c.Name, have, need, c.Status, c.Note)
	}
	_ = table.Flush() // a Builder cannot fail
	r.advise(&out)
	return out.String()
}

func amount(n uint64, unit string) string {
	if unit == "bytes" {
		return fmt.Sprintf("%.2f GiB", float64(n)/(1<<30))
	}
	return strings.TrimSpace(message.NewPrinter(language.English).Sprintf("%d %s", n, unit))
}

// advise writes the commands that make the changes. The text can be pasted into a shell, comments included.
func (r *Report) advise(out *strings.Builder) {
	if len(r.Sysctl) > 0 {
		out.WriteString("\n# As root. Restart the broker afterwards.\ncat >> /etc/sysctl.d/90-weir.conf <<EOF\n")
		for _, s := range r.Sysctl {
			fmt.Fprintf(out, "%s = %s\n", s.Key, s.Value)
		}
		out.WriteString("EOF\nsysctl -p /etc/sysctl.d/90-weir.conf\n")
	}
	if slices.ContainsFunc(r.Sysctl, func(s Setting) bool { return strings.HasPrefix(s.Key, "net.netfilter.") }) {
		out.WriteString("# At boot, the conntrack settings hold only if the module is loaded before them.\necho nf_conntrack > /etc/modules-load.d/weir.conf\n")
	}
	if r.LimitNOFILE > 0 {
		fmt.Fprintf(out, "\n# As root, for a broker that is started from that shell:\nulimit -n %d\n", r.LimitNOFILE)
	}
	if r.LimitNOFILE > PackagedOpenFiles {
		fmt.Fprintf(out, "# For the service:\nmkdir -p %[1]s\nprintf '[Service]\\nLimitNOFILE=%[2]d\\n' > %[1]s/files.conf\nsystemctl daemon-reload\n",
			"/etc/systemd/system/weir.service.d", r.LimitNOFILE)
	} else if r.LimitNOFILE > 0 {
		fmt.Fprintf(out, "# The packaged service needs no change: it has LimitNOFILE=%d.\n", PackagedOpenFiles)
	}
	if slices.ContainsFunc(r.Checks, func(c Check) bool { return c.Status == Short && c.Unit == "bytes" }) {
		out.WriteString("\n# No setting makes up for memory: give the broker more, or plan for fewer --connections.\n")
	}
	if unknown := r.Count(Unknown); unknown > 0 {
		fmt.Fprintf(out, "\n# %d of the checks could not be made. In a container, run this on the host too.\n", unknown)
	} else if r.Count(Short)+r.Count(Excess) == 0 {
		out.WriteString("\nNothing needs to change.\n")
	}
}

// PackagedOpenFiles is the LimitNOFILE of the package's unit.
const PackagedOpenFiles = 1 << 20
