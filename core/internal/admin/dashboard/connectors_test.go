//go:build browser

package dashboard_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/consumertest"
)

func TestConnectors(t *testing.T) {
	b := signedIn(t, "connectors")
	b.see("main", "No connectors")
	consumertest.Start(t, b.broker, core.ConsumerConfig{Name: "odd", Kind: markup})
	db := consumertest.Start(t, b.broker, consumertest.Config("db"))
	db.Park("db/"+markup, markup, markup)
	for i := 2; i <= 27; i++ {
		db.Park(fmt.Sprint("db/", i), "21.5", "not a number")
	}
	db.Report(errors.New(markup))
	b.open("clients")
	b.click("nav a", "Connectors")
	b.see("tr", "dbhttpdown0–0/s27", "ago: "+markup, "odd"+markup+"up")

	b.click("td a", "db")
	b.see("nav [aria-current]", "Connectors")
	b.see(".facts div", consumertest.Target, "db/#", "Last error"+markup)
	b.see(".parked li", "#1 db/"+markup+markup+markup)
	b.seeCount("main img", 0)
	b.seeCount(".heading button", 0) // only a stopped connector can be deleted

	b.click(".parked button", "Drop")
	b.click("dialog button", "Cancel")
	b.click(".parked button", "Retry")
	b.click("dialog button", "Retry")
	b.see("#toast", "Retried 1 parked message.")
	if got := db.AckNext(); got != markup {
		t.Errorf("the connector got %q", got)
	}
	b.see(".pager", "25 of 26")
	b.click("button[aria-disabled=false]", "Next")
	b.seeCount(".parked li", 1)
	b.click(".parked button", "Drop")
	b.see("dialog", "#27 db/27")
	b.click("dialog button", "Drop")
	b.see("main", "No more parked messages")
	b.click("button", "Drop all")
	b.see("dialog", "25 parked messages of db")
	b.click("dialog button", "Drop all")
	b.see("#toast", "Dropped 25 parked messages.")
	b.see("main", "No parked messages")

	b.click("main a", "Trace")
	b.see(".event", "started")
	db.Park("db/traced", "x", "refused")
	b.see(".event .badge.bad", "parked")

	db.Close()
	b.click(".event a", "$connector/db")
	b.click("button", "Delete session")
	b.click("dialog button", "Delete session")
	b.see("#toast", `This session belongs to the connector "db"`)
	b.click("main a", "Connector")
	b.click("button", "Delete connector")
	b.see("dialog", "backlog of 0 messages and its 1 parked message")
	b.click("dialog button", "Delete connector")
	b.see("h1", "Connectors")
	b.seeCount("tbody tr", 1)
	b.open("connector?name=db")
	b.see("main", "no such connector")
}
