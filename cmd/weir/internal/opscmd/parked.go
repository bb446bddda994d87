package opscmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/termtext"
)

const (
	// parkedPageSize is the most parked messages that the admin API returns in one response.
	parkedPageSize = 1000
	// The table has the first tablePayload bytes of each payload. JSON has jsonPayload bytes, the most that the API gives.
	tablePayload, jsonPayload = 64, 64 << 10
)

// listParked is weir connectors parked.
type listParked struct {
	Name connectorName `arg:"" help:"The connector's name."`
}

// Run prints each page as it comes, so that any number of messages takes no more memory than one page.
func (c *listParked) Run(ctx context.Context, parent *Connectors) error {
	api, err := parent.Broker.Connect()
	if err != nil {
		return err
	}
	maxPayload, format := tablePayload, parkedTable
	if parent.Output.JSON {
		maxPayload, format = jsonPayload, parkedJSON
	}
	query := c.Name.query()
	query.Set("limit", strconv.Itoa(parkedPageSize))
	query.Set("max_payload", strconv.Itoa(maxPayload))
	for from, shown := uint64(0), 0; ; {
		query.Set("from", strconv.FormatUint(from, 10))
		var page adminapi.ParkedPage
		if err := api.Call(ctx, http.MethodGet, "connector/parked", query, &page); err != nil {
			return err
		}
		if page.Messages == nil || page.Next != 0 && (page.Next <= from || len(page.Messages) == 0) {
			return api.UnexpectedJSON()
		}
		if _, err := io.WriteString(os.Stdout, format(&page, shown)); err != nil || page.Next == 0 {
			return err
		}
		from, shown = page.Next, shown+len(page.Messages)
	}
}

// parkedJSON returns the text for one page, after shown messages. The texts of all pages together are the JSON of one
// adminapi.ParkedPage.
func parkedJSON(page *adminapi.ParkedPage, shown int) string {
	var text strings.Builder
	if shown == 0 {
		text.WriteString(`{"messages": [`)
	}
	for i := range page.Messages {
		if shown+i > 0 {
			text.WriteByte(',')
		}
		text.WriteString("\n  " + strings.TrimSpace(cli.JSONText(&page.Messages[i], "")))
	}
	if page.Next == 0 {
		text.WriteString("\n]}\n")
	}
	return text.String()
}

// parkedTable returns the text for one page, after shown messages.
func parkedTable(page *adminapi.ParkedPage, shown int) string {
	if shown+len(page.Messages) == 0 {
		return "no message is parked\n"
	}
	rows := table{{"NUMBER", "PARKED", "TOPIC", "CAUSE", "PAYLOAD"}}
	for i := range page.Messages {
		p := &page.Messages[i]
		payload := payloadText(&p.Payload)
		if p.Encoding == adminapi.Base64 {
			payload = "base64 " + payload
		}
		rows.add(fmt.Sprint(p.Number), p.ParkedAt.Local().Format("2006-01-02 15:04:05"), nameText(p.Topic), termtext.Sentence(p.Cause), payload)
	}
	text := rows.String()
	if shown > 0 { // the header is removed only now, so that it still sets the minimum widths
		_, text, _ = strings.Cut(text, "\n")
	}
	return text
}

// parkedSelection is the arguments of weir connectors retry and drop.
type parkedSelection struct {
	Name    connectorName  `arg:"" help:"The connector's name."`
	Numbers []parkedNumber `arg:"" optional:"" name:"number" help:"The messages' numbers, from weir connectors parked."`
	All     bool           `help:"All messages that are parked now."`
}

type parkedNumber uint64

func (n *parkedNumber) UnmarshalText(text []byte) error {
	number, err := strconv.ParseUint(string(text), 10, 64)
	if err != nil || number == 0 {
		return fmt.Errorf("%q is not the number of a parked message; for all of them, give --all", text)
	}
	*n = parkedNumber(number)
	return nil
}

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (s *parkedSelection) Validate() error {
	if s.All == (len(s.Numbers) > 0) {
		return errors.New("give a connector's name, and either the numbers of its parked messages or --all")
	}
	return nil
}

// retryParked is weir connectors retry.
type retryParked struct{ parkedSelection }

// Run moves the selected messages to the backlog.
func (c *retryParked) Run(ctx context.Context, parent *Connectors) error {
	return c.change(ctx, parent, http.MethodPost, "connector/parked/retry", "retried")
}

// dropParked is weir connectors drop.
type dropParked struct{ parkedSelection }

// Run deletes the selected messages.
func (c *dropParked) Run(ctx context.Context, parent *Connectors) error {
	return c.change(ctx, parent, http.MethodDelete, "connector/parked", "dropped")
}

// change calls a route for the selected messages, and prints their count after the word done.
func (s *parkedSelection) change(ctx context.Context, parent *Connectors, method, route, done string) error {
	api, err := parent.Broker.Connect()
	if err != nil {
		return err
	}
	count, err := s.callEach(ctx, api, method, route)
	text := done + " " + countText(count, "parked message")
	switch {
	case err == nil:
		return parent.Output.Print(os.Stdout, adminapi.ParkedCount{Count: count}, text+"\n")
	case count > 0:
		return fmt.Errorf("%s, and then stopped: %w", text, err)
	}
	return err
}

// callEach goes through the numbers from the lowest, so that retried messages keep their order. It stops at the first error.
func (s *parkedSelection) callEach(ctx context.Context, api *adminclient.Client, method, route string) (count int64, _ error) {
	var numbers []string
	for _, number := range slices.Compact(slices.Sorted(slices.Values(s.Numbers))) {
		numbers = append(numbers, fmt.Sprint(number))
	}
	if s.All {
		numbers = []string{"all"}
	}
	query := s.Name.query()
	for _, number := range numbers {
		query.Set("number", number)
		var reply struct{ Count *int64 }
		if err := api.Call(ctx, method, route, query, &reply); err != nil {
			return count, err
		}
		if reply.Count == nil {
			return count, api.UnexpectedJSON()
		}
		count += *reply.Count
	}
	return count, nil
}
