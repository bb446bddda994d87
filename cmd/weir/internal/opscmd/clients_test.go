package opscmd

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/adminapi"
)

func TestClientsJoinsPages(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	broker, err := core.New(core.Config{DataDir: data, Logger: slog.New(slog.DiscardHandler)})
	weirtest.Must(t, err)
	t.Cleanup(func() { weirtest.Must(t, broker.Close()) })
	addr, err := broker.Listen("127.0.0.1:0")
	weirtest.Must(t, err)
	admin, err := broker.ListenAdmin("127.0.0.1:0", core.AdminConfig{})
	weirtest.Must(t, err)
	want := []string{"a", "b" + strings.Repeat("\x1b", 65534), "c", "d", "e"}
	for _, id := range want {
		(&weirtest.Server{T: t, Addr: addr.String()}).Connect(id)
	}
	api, err := (&adminclient.Flags{Admin: admin.String(), Files: adminclient.FileFlags{Data: data}}).Connect()
	weirtest.Must(t, err)
	var text, table bytes.Buffer
	var page adminapi.ClientPage
	weirtest.Must(t, (&Clients{Output: cli.OutputFlag{JSON: true}}).list(t.Context(), api, &text, 2))
	weirtest.Must(t, (&Clients{}).list(t.Context(), api, &table, 2))
	weirtest.Must(t, json.Unmarshal(text.Bytes(), &page))
	var ids []string
	for _, c := range page.Clients {
		ids = append(ids, c.ID)
	}
	if lines := strings.Split(table.String(), "\n"); !slices.Equal(ids, want) || page.Next != "" || len(lines) != 7 || len(lines[1]) > 200 {
		t.Errorf("%.20q\n%.200q", ids, lines)
	}
}
