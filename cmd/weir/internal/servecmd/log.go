package servecmd

import (
	"log/slog"
	"os"
	"slices"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/termtext"
)

func newLogger(s *config.Settings) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.Level(s.LogLevel)}
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(jsonLog{}, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// jsonLog writes JSON lines to standard error. It escapes the control and invisible characters that JSON allows
// unescaped.
type jsonLog struct{}

func (jsonLog) Write(line []byte) (int, error) {
	_, err := os.Stderr.Write(termtext.SafeJSON(line))
	return len(line), err
}

func logWarnings(logger *slog.Logger, warnings []string) {
	slices.Sort(warnings)
	for _, warning := range slices.Compact(warnings) {
		logger.Warn("check the settings", "cause", warning)
	}
}
