package admin_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

// ids pages through the clients, two at a time.
func (w *world) ids(search, state string) (ids []string) {
	for after := ""; ; {
		page := fetch[adminapi.ClientPage](w, "GET /api/v1/clients"+query("search", search, "state", state, "after", after, "limit", "2"))
		for _, c := range page.Clients {
			ids = append(ids, c.ID)
		}
		if after = page.Next; after == "" {
			return ids
		}
	}
}

func TestListingClients(t *testing.T) {
	w := start(t, setup{})
	same(t, "no clients", string(w.expect(200, "GET /api/v1/clients", "").body), `{"clients":[]}`+"\n")
	for _, id := range hostile {
		w.connect(id)
	}
	w.connect("zz", mqtttest.Persistent, mqtttest.User("ann", "her-password")).Disconnect()
	for _, c := range []struct {
		search, state string
		want          []string
	}{
		{"", "", slices.Sorted(slices.Values(append(slices.Clone(hostile), "zz")))},
		{"", "connected", slices.Sorted(slices.Values(hostile))},
		{"", "offline", []string{"zz"}},
		{"ann", "", []string{"zz"}},
		{"&id=", "", []string{hostile[4]}},
	} {
		if got := w.ids(c.search, c.state); !slices.Equal(got, c.want) {
			t.Errorf("search %q among %q: %q", c.search, c.state, got)
		}
	}
	for _, line := range []string{"GET /api/v1/clients", "GET /api/v1/client?id=zz"} {
		if body := string(w.expect(200, line, "").body); strings.Contains(body, "<") || strings.Contains(body, "her-password") {
			t.Errorf("%s: %s", line, body)
		}
	}
}

func TestAnyIDCanBeInspectedKickedAndDeleted(t *testing.T) {
	w := start(t, setup{})
	for _, id := range hostile {
		q := query("id", id)
		w.refused(404, "GET /api/v1/client"+q, "", "no session")
		c := w.connect(id, mqtttest.Persistent, mqtttest.Will("will", "gone", 0, nil))
		c.Subscribe("t", 1)
		d := fetch[adminapi.ClientDetail](w, "GET /api/v1/client"+q)
		if d.ID != id || d.State != adminapi.Connected || d.Address != c.LocalAddr().String() || d.WillTopic != "will" || d.Subscriptions[0].Filter != "t" {
			t.Errorf("%+v", d)
		}

		w.expect(204, "POST /api/v1/client/kick"+q, "")
		c.ExpectEnd("DISCONNECT 0x98")
		w.refused(404, "POST /api/v1/client/kick"+q, "", "no connection")
		w.expect(204, "POST /api/v1/publish", `{"topic": "t", "qos": 1}`)
		if d = fetch[adminapi.ClientDetail](w, "GET /api/v1/client"+q); d.State != adminapi.Offline || d.Queued != 1 || d.LastDisconnect == nil {
			t.Errorf("%+v", d)
		}

		w.expect(204, "DELETE /api/v1/client"+q, "")
		w.refused(404, "DELETE /api/v1/client"+q, "", "no session")
		same(t, "state", fetch[adminapi.ClientDetail](w, "GET /api/v1/client"+q).State, adminapi.Gone)
	}
	w.logged(`*level=INFO msg="admin action" action=kick remote=127.0.0.1:* client="line\nbreak\x1b[2J"`)
	w.logged(`*action=delete_session remote=127.0.0.1:* client=..`)
}
