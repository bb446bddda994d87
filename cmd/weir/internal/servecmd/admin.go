package servecmd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/weirmq/weir/core"
)

// parseAdmin parses the admin setting. address is empty for "off".
func parseAdmin(setting string) (address string, secure bool, err error) {
	if setting == "off" {
		return "", false, nil
	}
	address, secure = strings.CutPrefix(strings.TrimSuffix(setting, "/"), "https://")
	address = strings.TrimPrefix(address, "http://")
	if _, err := net.ResolveTCPAddr("tcp", address); err != nil || address == "" {
		return "", false, errors.Join(err, errors.New("write HOST:PORT, https://HOST:PORT or off"))
	}
	return address, secure, nil
}

func (s *server) startAdmin(broker *core.Broker, requests reloadRequests) error {
	address, secure, err := parseAdmin(s.initial.Admin)
	if address == "" {
		return err
	}
	config, scheme := core.AdminConfig{Reload: requests.reload}, "http"
	if secure {
		config.TLS, scheme = s.adminCerts.config(), "https"
	}
	addr, err := broker.ListenAdmin(address, config)
	switch _, unbound := errors.AsType[*net.OpError](err); {
	case unbound && s.from["admin"] == "":
		// The default admin address is taken, perhaps by another broker on this machine. The user did not ask for that
		// address, so the start does not fail.
		s.logger.Warn("running without the admin port", "cause", err)
		return nil
	case unbound:
		return s.from.Annotate("admin", fmt.Errorf("%w; choose another admin address, or off", err))
	case err != nil:
		return err
	}
	s.logger.Info("admin listening", "address", scheme+"://"+addr.String())
	return nil
}

// reloadRequests carries requests from the admin port to the goroutine that owns the server. Each request is the channel
// for its result.
type reloadRequests chan chan<- core.ReloadResult

func (r reloadRequests) reload(ctx context.Context) core.ReloadResult {
	result := make(chan core.ReloadResult, 1)
	select {
	case r <- result:
		return <-result
	case <-ctx.Done():
		return core.ReloadResult{Problems: []string{"the reload did not begin: " + ctx.Err().Error()}}
	}
}
