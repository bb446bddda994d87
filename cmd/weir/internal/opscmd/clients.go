package opscmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

// clientPageSize is the most that the admin API gives at once.
const clientPageSize = 10_000

type Clients struct {
	ID     string            `arg:"" optional:"" help:"Show this one client in detail."`
	Search string            `placeholder:"TEXT" help:"Only those with this in their client id or user name."`
	State  clientState       `placeholder:"STATE" help:"Only those that are connected, or offline."`
	Limit  cli.Count         `placeholder:"N" help:"At most this many. Default: all."`
	After  string            `placeholder:"ID" help:"Start after this client id."`
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker"`
}

type clientState string

func (s *clientState) UnmarshalText(text []byte) error {
	return cli.Choose(s, text, adminapi.Connected, adminapi.Offline)
}

func (c *Clients) Validate() error {
	if c.ID != "" && (c.Search != "" || c.State != "" || c.Limit != 0 || c.After != "") {
		return errors.New("--search, --state, --limit and --after are for the list; leave them out, or the client id")
	}
	return nil
}

func (c *Clients) Run(ctx context.Context) error {
	r, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	if c.ID == "" {
		return c.list(ctx, r, os.Stdout, clientPageSize)
	}
	var d adminapi.ClientDetail
	if err := r.Call(ctx, http.MethodGet, "client", url.Values{"id": {c.ID}}, &d); err != nil {
		return err
	}
	if d.State == "" {
		return r.UnexpectedJSON()
	}
	return c.Output.Print(os.Stdout, d, describeClient(&d))
}

// list prints each page as it comes, so that a million sessions take no more memory than one page.
func (c *Clients) list(ctx context.Context, r *adminclient.Client, to io.Writer, pageSize int) error {
	limit := int(c.Limit)
	if limit == 0 {
		limit = math.MaxInt
	}
	query := nonEmpty(map[string]string{"search": c.Search, "state": string(c.State), "after": c.After})
	for shown, first := 0, true; ; first = false {
		query.Set("limit", strconv.Itoa(min(pageSize, limit-shown)))
		var page adminapi.ClientPage
		if err := r.Call(ctx, http.MethodGet, "clients", query, &page); err != nil {
			return err
		}
		if page.Clients == nil || page.Next != "" && page.Next <= query.Get("after") {
			return r.UnexpectedJSON()
		}
		last := page.Next == "" || shown+len(page.Clients) >= limit
		var text string
		if c.Output.JSON {
			text = clientsJSON(&page, shown, first, last)
		} else {
			text = clientsTable(page.Clients, first)
		}
		shown += len(page.Clients)
		if _, err := io.WriteString(to, text); err != nil || last {
			if page.Next != "" && !c.Output.JSON {
				fmt.Fprintln(os.Stderr, "weir: there are more than --limit", limit)
			}
			return err
		}
		query.Set("after", page.Next)
	}
}

func nonEmpty(parameters map[string]string) url.Values {
	query := url.Values{}
	for name, value := range parameters {
		if value != "" {
			query.Set(name, value)
		}
	}
	return query
}

// clientsJSON returns a page's part of one adminapi.ClientPage, with a client on each line.
func clientsJSON(page *adminapi.ClientPage, shown int, first, last bool) string {
	var text strings.Builder
	if first {
		text.WriteString(`{"clients": [`)
	}
	for i := range page.Clients {
		if shown+i > 0 {
			text.WriteByte(',')
		}
		text.WriteString("\n  " + strings.TrimSpace(cli.JSONText(&page.Clients[i], "")))
	}
	switch {
	case last && page.Next != "":
		text.WriteString("\n], \"next\": " + strings.TrimSpace(cli.JSONText(page.Next, "")) + "}\n")
	case last:
		text.WriteString("\n]}\n")
	}
	return text.String()
}

func clientsTable(clients []adminapi.Client, header bool) string {
	g := table{{"ID", "USER", "STATE", "SESSION", "MQTT", "ADDRESS", "SINCE", "SUBS", "QUEUED", "INFLIGHT", "DROPPED"}}
	if len(clients) > 0 && clients[0].Node != "" {
		g[0] = append(g[0], "NODE")
	}
	for _, c := range clients {
		session, since := "clean", "-"
		if c.Persistent {
			session = "persistent"
		}
		if at := cmp.Or(c.ConnectedAt, c.OfflineSince); !at.IsZero() {
			since = durationText(time.Since(at))
		}
		g.add([]string{
			nameText(c.ID), nameText(c.Username), nameText(c.State), session, nameText(c.Protocol), nameText(c.Address), since,
			fmt.Sprint(c.SubscriptionCount), fmt.Sprint(c.Queued), fmt.Sprint(c.Inflight), fmt.Sprint(c.Dropped), nameText(c.Node),
		}[:len(g[0])]...)
	}
	text := g.String()
	if !header { // which has still set the least widths
		_, text, _ = strings.Cut(text, "\n")
	}
	return text
}

func describeClient(d *adminapi.ClientDetail) string {
	var g table
	g.addField("id", nameText(d.ID))
	g.addField("state", nameText(d.State))
	if d.Node != "" {
		g.addField("node", nameText(d.Node))
	}
	g.addField("user", termtext.Safe(d.Username))
	g.addField("certificate", termtext.Safe(d.Certificate))
	if d.State == adminapi.Connected {
		g.addField("connected", timeText(d.ConnectedAt))
		g.addField("connection", fmt.Sprintf("MQTT %s from %s to %s", nameText(d.Protocol), nameText(d.Address), nameText(d.Listener)))
		g.addField("keep alive", keepAliveText(d.KeepAlive))
	}
	g.addField("will topic", termtext.Safe(d.WillTopic))
	if d.State != adminapi.Gone {
		g.addField("session", sessionText(d))
		g.addField("queued", fmt.Sprintf("%d; %s on disk, %s in memory", d.Queued, bytesText(d.BacklogBytes), bytesText(d.OutputBytes)))
		g.addField("in flight", fmt.Sprintf("%d of at most %d", d.Inflight, d.ReceiveMaximum))
	}
	g.addField("dropped", fmt.Sprint(d.Dropped, " since the broker's start"))
	g.addField("not sent", namedCountsText(d.Drops))
	g.addField("last disconnect", eventText(d.LastDisconnect))
	g.addField("last refusal", eventText(d.LastRefusal))
	g.addField("last session", eventText(d.LastSessionEnd))
	if len(d.Subscriptions) == 0 {
		g.addField("subscriptions", "none")
		return g.String()
	}
	return g.String() + "\n" + subscriptionsTable(d.Subscriptions)
}

func keepAliveText(seconds uint16) string {
	if seconds == 0 {
		return "none"
	}
	return fmt.Sprintf("%ds", seconds)
}

func sessionText(d *adminapi.ClientDetail) string {
	switch {
	case !d.Persistent:
		return "clean"
	case !d.ExpiresAt.IsZero():
		return "persistent until " + timeText(d.ExpiresAt)
	case d.SessionExpiry == math.MaxUint32:
		return "persistent, never expires"
	}
	return "persistent until " + durationText(time.Duration(d.SessionExpiry)*time.Second) + " after it disconnects"
}

func eventText(d *adminapi.Departure) string {
	if d == nil {
		return ""
	}
	return timeText(d.Time) + ": " + termtext.Sentence(d.Cause)
}

func subscriptionsTable(subscriptions []adminapi.Subscription) string {
	g := table{{"SUBSCRIPTION", "QOS", "OPTIONS"}}
	for _, s := range subscriptions {
		var options []string
		if s.ID != 0 {
			options = append(options, fmt.Sprint("identifier ", s.ID))
		}
		if s.NoLocal {
			options = append(options, "no local")
		}
		if s.RetainAsPublished {
			options = append(options, "retain as published")
		}
		if s.GroupQueued != 0 {
			options = append(options, fmt.Sprint(s.GroupQueued, " queued in the group"))
		}
		g.add(nameText(s.Filter), fmt.Sprint(s.QoS), strings.Join(options, ", "))
	}
	return g.String()
}
