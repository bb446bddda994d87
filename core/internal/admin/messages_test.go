package admin_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/adminapi"
)

func TestPublish(t *testing.T) {
	w := start(t, setup{})
	c := w.connect("c")
	c.Subscribe("#", 2)
	body := `{"topic": "a/b", "payload": "c2VjcmV0/w==", "encoding": "base64", "qos": 1, "retain": true, "content_type": "x/y",
		"response_topic": "r", "expiry": 600, "user_properties": [{"name": "k", "value": "v"}]}`
	fits(t, spec(t).Components.Schemas["Publish"], []byte(body))
	w.expect(204, "POST /api/v1/publish", body)
	c.Receive(`a/b "secret\xff" qos=1 id=1 type=x/y response=r user:k=v expiry=*`)
	w.expect(204, "POST /api/v1/publish", "\uFEFF"+`{"topic": "text", "payload": "secret"}`+"\r\n")
	c.Receive(`text "secret"`)
	if kept := fetch[adminapi.RetainedPage](w, "GET /api/v1/retained").Messages[0]; kept.ExpiresAt.IsZero() || kept.Payload.Payload != "c2VjcmV0/w==" {
		t.Errorf("%+v", kept)
	}
	w.logged(`*action=publish remote=127.0.0.1:* topic=a/b bytes=7 qos=1 retain=true`)
	same(t, "a payload in the log", strings.Contains(w.log.String(), "secret"), false)
}

func TestPublishRefusesBadMessages(t *testing.T) {
	limits := core.DefaultLimits()
	limits.MaxPacketSize = 1 << 20
	w := start(t, setup{Config: core.Config{Limits: &limits}})
	c := w.connect("c")
	c.Subscribe("#", 0)
	c.Subscribe("$SYS/mine", 0)
	for body, why := range map[string]string{
		``:                                      "must be a JSON object",
		`[]`:                                    "must be a JSON object",
		`null`:                                  "topic is empty",
		`{"topic": "t"`:                         "cannot be read",
		`{"topic": "t"} {}`:                     "goes on after",
		`{"topic": "t", "retian": true}`:        `unknown field "retian"`,
		`{"topic": "t", "payload": {}}`:         "field payload cannot be this object",
		`{"topic": "t", "qos": -1}`:             "field qos cannot be this number -1",
		`{"topic": "t", "qos": 3}`:              "0, 1 or 2",
		`{"topic": "t/+"}`:                      "wildcard",
		`{"topic": "t\u0000"}`:                  "U+0000",
		`{"topic": "$SYS/mine"}`:                "only the broker",
		`{"topic": "t", "encoding": "hex"}`:     "must be base64",
		`{"topic": "t", "response_topic": "#"}`: "response_topic",
		`{"topic": "t", "content_type": "\u0000"}`:                                            "content_type",
		`{"topic": "t", "payload": "` + "\xff" + `"}`:                                         "not UTF-8",
		`{"topic": "t", "payload": "?", "encoding": "base64"}`:                                "illegal base64",
		`{"topic": "` + strings.Repeat("/", 200) + `"}`:                                       "200 levels",
		`{"topic": "t", "user_properties": [{"name": "` + strings.Repeat("n", 1<<16) + `"}]}`: "65,535 bytes",
	} {
		w.refused(400, "POST /api/v1/publish", body, why)
	}
	sized := func(n int) string {
		return fmt.Sprintf(`{"topic": "$big", "encoding": "base64", "payload": %q}`, base64.StdEncoding.EncodeToString(make([]byte, n)))
	}
	w.expect(204, "POST /api/v1/publish", sized(1<<20-20))
	w.refused(413, "POST /api/v1/publish", sized(1<<20), "the limit is 1048576")
	w.refused(413, "POST /api/v1/publish", sized(3<<19+8192), "too large for any message")
	c.ExpectNothing()
}

func (w *world) retain(topic, payload string) {
	w.t.Helper()
	body, err := json.Marshal(adminapi.Publish{Topic: topic, Payload: payload, Retain: true})
	must(w.t, err)
	w.expect(204, "POST /api/v1/publish", string(body))
}

// topics pages through the retained messages, two at a time.
func (w *world) topics(filter string) (topics []string) {
	for from := ""; ; {
		page := fetch[adminapi.RetainedPage](w, "GET /api/v1/retained"+query("filter", filter, "from", from, "limit", "2"))
		for _, m := range page.Messages {
			topics = append(topics, m.Topic)
		}
		if from = page.Next; from == "" {
			return topics
		}
	}
}

func TestRetainedMessagesAreListedAndDeleted(t *testing.T) {
	w := start(t, setup{})
	for _, topic := range hostile {
		w.retain(topic, "payload")
	}
	if got := w.topics(""); !slices.Equal(got, slices.Sorted(slices.Values(hostile))) {
		t.Errorf("%q", got)
	}
	same(t, "a filter", fmt.Sprint(w.topics("+/b")), "[a/b]")
	same(t, "a cut payload", fetch[adminapi.RetainedPage](w, "GET /api/v1/retained?max_payload=3").Messages[0].Payload, adminapi.Payload{Payload: "pay", Size: 7, Truncated: true})
	for _, want := range []int{1, 0} {
		same(t, "deleted by topic", fetch[adminapi.Deleted](w, "DELETE /api/v1/retained?topic=..").Deleted, want)
	}
	same(t, "deleted by filter", fetch[adminapi.Deleted](w, "DELETE /api/v1/retained?filter=%23").Deleted, len(hostile)-1)
	same(t, "what is left", len(w.topics("#")), 0)
	w.logged(`*action=delete_retained remote=127.0.0.1:* filter=# deleted=5`)
}

func TestRetainedMessagesUnderShareAreListedAndDeleted(t *testing.T) {
	w := start(t, setup{})
	c, topics := w.connect("c"), []string{"$share/", "$share//t", "$share/g", "$share/g/t"}
	for _, topic := range append(topics, "t") {
		c.Retain(topic, "x", 1)
	}
	for _, topic := range topics {
		same(t, "by its name", fmt.Sprint(w.topics(topic)), "["+topic+"]")
	}
	same(t, "by a filter", fmt.Sprint(w.topics("$share/#")), fmt.Sprint(topics))
	w.refused(400, "GET /api/v1/retained"+query("filter", "$share/g+/t"), "", "not a topic filter")
	same(t, "deleted by topic", fetch[adminapi.Deleted](w, "DELETE /api/v1/retained?topic=$share/g/t").Deleted, 1)
	same(t, "deleted as a branch", fetch[adminapi.Deleted](w, "DELETE /api/v1/retained"+query("filter", "$share/+/#")).Deleted, 3)
	same(t, "what is left", fmt.Sprint(w.topics("#")), "[t]")
}

func TestTheRetainedTree(t *testing.T) {
	w := start(t, setup{})
	same(t, "an empty tree", len(fetch[adminapi.TreePage](w, "GET /api/v1/retained/tree").Entries), 0)
	want := []string{"/", "/a", "a", "a/", "a//b", "a/b", "a/b/c", "b"}
	for _, topic := range want {
		w.retain(topic, "x")
	}
	var got []string
	var walk func(prefix, from string)
	walk = func(prefix, from string) {
		page := fetch[adminapi.TreePage](w, "GET /api/v1/retained/tree"+query("prefix", prefix, "from", from, "limit", "1"))
		if e := page.Entries[0]; e.Message != nil {
			got = append(got, e.Message.Topic)
		} else {
			walk(e.Prefix, "")
		}
		if page.Next != "" {
			walk(prefix, page.Next)
		}
	}
	walk("", "")
	if !slices.Equal(got, want) {
		t.Errorf("%q", got)
	}
}
