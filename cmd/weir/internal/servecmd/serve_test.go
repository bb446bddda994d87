package servecmd

import (
	"log/slog"
	"strings"
	"testing"
)

func TestASettingIsLoggedOnlyIfItHasSeveralValues(t *testing.T) {
	for _, c := range []struct {
		items []string
		want  bool
	}{{nil, false}, {[]string{"a\n"}, false}, {[]string{"a", "b"}, true}, {[]string{"a\nb"}, true}} {
		var log strings.Builder
		s := &server{logger: slog.New(slog.NewTextHandler(&log, nil))}
		s.logSeveral("accepted", "jwt_issuer", c.items)
		if strings.Contains(log.String(), `jwt_issuer="[a b]"`) != c.want || !c.want && log.Len() > 0 {
			t.Errorf("%q: the log has %q", c.items, &log)
		}
	}
}
