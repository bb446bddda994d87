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

// clientPageSize is the most clients that the admin API returns in one response.
const clientPageSize = 10_000

// Clients is weir clients.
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

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *Clients) Validate() error {
	if c.ID != "" && (c.Search != "" || c.State != "" || c.Limit != 0 || c.After != "") {
		return errors.New("--search, --state, --limit and --after are for the list; leave them out, or the client id")
	}
	return nil
}

// Run lists the clients, or describes the one that is named.
func (c *Clients) Run(ctx context.Context) error {
	api, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	if c.ID == "" {
		return c.list(ctx, api, os.Stdout, clientPageSize)
	}
	var d adminapi.ClientDetail
	if err := api.Call(ctx, http.MethodGet, "client", url.Values{"id": {c.ID}}, &d); err != nil {
		return err
	}
	if d.State == "" {
		return api.UnexpectedJSON()
	}
	return c.Output.Print(os.Stdout, d, describeClient(&d))
}

// list prints each page as it comes, so that a million sessions take no more memory than one page.
func (c *Clients) list(ctx context.Context, api *adminclient.Client, to io.Writer, pageSize int) error {
	limit := int(c.Limit)
	if limit == 0 {
		limit = math.MaxInt
	}
	query := nonEmpty(map[string]string{"search": c.Search, "state": string(c.State), "after": c.After})
	for shown, first := 0, true; ; first = false {
		query.Set("limit", strconv.Itoa(min(pageSize, limit-shown)))
		var page adminapi.ClientPage
		if err := api.Call(ctx, http.MethodGet, "clients", query, &page); err != nil {
			return err
		}
		if page.Clients == nil || page.Next != "" && page.Next <= query.Get("after") {
			return api.UnexpectedJSON()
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

// clientsJSON returns the text for one page, with a client on each line. The texts of all pages together are the JSON of
// one adminapi.ClientPage.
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
	rows := table{{"ID", "USER", "STATE", "SESSION", "MQTT", "ADDRESS", "SINCE", "SUBS", "QUEUED", "INFLIGHT", "DROPPED"}}
	if len(clients) > 0 && clients[0].Node != "" {
		rows[0] = append(rows[0], "NODE")
	}
	for _, c := range clients {
		session, since := "clean", "-"
		if c.Persistent {
			session = "persistent"
		}
		if at := cmp.Or(c.ConnectedAt, c.OfflineSince); !at.IsZero() {
			since = durationText(time.Since(at))
		}
		rows.add([]string{
			nameText(c.ID), nameText(c.Username), nameText(c.State), session, nameText(c.Protocol), nameText(c.Address), since,
			fmt.Sprint(c.SubscriptionCount), fmt.Sprint(c.Queued), fmt.Sprint(c.Inflight), fmt.Sprint(c.Dropped), nameText(c.Node),
		}[:len(rows[0])]...)
	}
	text := rows.String()
	if !header { // the header is removed only now, so that it still sets the minimum widths
		_, text, _ = strings.Cut(text, "\n")
	}
	return text
}

func describeClient(d *adminapi.ClientDetail) string {
	var rows table
	rows.addField("id", nameText(d.ID))
	rows.addField("state", nameText(d.State))
	if d.Node != "" {
		rows.addField("node", nameText(d.Node))
	}
	rows.addField("user", termtext.Safe(d.Username))
	rows.addField("certificate", termtext.Safe(d.Certificate))
	if d.State == adminapi.Connected {
		rows.addField("connected", timeText(d.ConnectedAt))
		rows.addField("connection", fmt.Sprintf("MQTT %s from %s to %s", nameText(d.Protocol), nameText(d.Address),
			nameText(d.Listener)))
		rows.addField("keep alive", keepAliveText(d.KeepAlive))
	}
	rows.addField("will topic", termtext.Safe(d.WillTopic))
	if d.State != adminapi.Gone {
		rows.addField("session", sessionText(d))
		rows.addField("queued", fmt.Sprintf("%d; %s on disk, %s in memory", d.Queued, bytesText(d.BacklogBytes),
			bytesText(d.OutputBytes)))
		rows.addField("in flight", fmt.Sprintf("%d of at most %d", d.Inflight, d.ReceiveMaximum))
	}
	rows.addField("dropped", fmt.Sprint(d.Dropped, " since the broker's start"))
	rows.addField("not sent", namedCountsText(d.Drops))
	rows.addField("last disconnect", eventText(d.LastDisconnect))
	rows.addField("last refusal", eventText(d.LastRefusal))
	rows.addField("last session", eventText(d.LastSessionEnd))
	if len(d.Subscriptions) == 0 {
		rows.addField("subscriptions", "none")
		return rows.String()
	}
	return rows.String() + "\n" + subscriptionsTable(d.Subscriptions)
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
	rows := table{{"SUBSCRIPTION", "QOS", "OPTIONS"}}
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
		rows.add(nameText(s.Filter), fmt.Sprint(s.QoS), strings.Join(options, ", "))
	}
	return rows.String()
}
