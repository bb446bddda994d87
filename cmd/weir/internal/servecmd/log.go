package servecmd

import (
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/cloudwego/netpoll"
	"google.golang.org/grpc/grpclog"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/internal/termtext"
)

func newLogger(s *config.Settings) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.Level(s.LogLevel)}
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(jsonLog{}, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// startLog puts a queue in front of logger, and sends the lines of all libraries through that queue too. By default they
// write to standard error themselves, netpoll even from an event loop, and would block there if nobody reads it.
func startLog(logger *slog.Logger) *asynclog.Log {
	log := asynclog.Start(logger, time.Now)
	queued := log.Logger()
	slog.SetDefault(queued) // which also redirects package log
	warnings := func(library string) io.Writer {
		return slog.NewLogLogger(queued.With("library", library).Handler(), slog.LevelWarn).Writer()
	}
	grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, warnings("grpc")))
	netpoll.SetLoggerOutput(warnings("netpoll")) // netpoll.Configure would also reset the other settings
	return log
}

// PrintError prints the error with which weir serve exits. It gives up if nobody reads standard error, so that the process
// still ends and can be restarted.
func PrintError(err error) {
	printed := make(chan struct{})
	go func() {
		cli.PrintError(err)
		close(printed)
	}()
	select {
	case <-printed:
	case <-time.After(time.Second):
	}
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
