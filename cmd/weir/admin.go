package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"

	"github.com/weirmq/weir/core"
)

// startAdmin opens the admin port, which the broker closes.
func (s *settings) startAdmin(broker *core.Broker, from sources, logger *slog.Logger) error {
	if s.Admin == "off" {
		return nil
	}
	addr, err := broker.ListenAdmin(strings.TrimPrefix(s.Admin, "http://"), core.AdminConfig{Version: currentVersion()})
	if _, unbound := errors.AsType[*net.OpError](err); unbound {
		err = fmt.Errorf("%w; choose another admin address, or off", err)
		if from["admin"] == "" { // a second broker on the machine should not fail for a port that it did not ask for
			logger.Warn("running without the admin port", "cause", err)
			return nil
		}
	}
	if err != nil {
		return from.blame("admin", err)
	}
	logger.Info("admin listening", "address", "http://"+addr.String())
	return nil
}
