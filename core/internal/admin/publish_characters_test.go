package admin_test

import (
	"testing"

	"github.com/weirmq/weir/core"
)

func TestPublishRefusesControlCharactersIfSetTo(t *testing.T) {
	limits := core.DefaultLimits()
	limits.RefuseControlCharacters = true
	w := start(t, setup{Config: core.Config{Limits: &limits}})
	w.refused(400, "POST /api/v1/publish", `{"topic": "a\tb"}`, "the topic has the control character U+0009")
	w.refused(400, "POST /api/v1/publish", `{"topic": "a", "response_topic": "\n"}`, "Response Topic")
}
