package core_test

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/weirmq/weir/core"
)

func TestListenAdminRefusesWhatItCannotServe(t *testing.T) {
	dir := t.TempDir()
	b, other := start(t, core.Config{DataDir: dir}), start(t, core.Config{})
	listen := func(address string, config core.AdminConfig) error {
		_, err := b.ListenAdmin(address, config)
		return err
	}
	for _, address := range []string{"", "9883", "http://127.0.0.1:0"} {
		wantError(t, listen(address, core.AdminConfig{}), "is not HOST:PORT")
	}
	wantError(t, listen("127.0.0.1:0", core.AdminConfig{TLS: new(tls.Config)}), "without a certificate")

	taken, err := other.ListenAdmin("127.0.0.1:0", core.AdminConfig{})
	must(t, err)
	if _, ok := errors.AsType[*net.OpError](listen(taken.String(), core.AdminConfig{})); !ok {
		t.Error("an address in use is no *net.OpError")
	}
	must(t, other.Close())

	token := filepath.Join(dir, "admin-token")
	must(t, os.WriteFile(token, nil, 0o600))
	wantError(t, listen(taken.String(), core.AdminConfig{}), token+" is empty")
	must(t, os.Remove(token))
	must(t, listen(taken.String(), core.AdminConfig{})) // both Close and the failed call have freed the port
	wantError(t, listen("127.0.0.1:0", core.AdminConfig{}), "already")
	must(t, b.Close())
	if err := listen("127.0.0.1:0", core.AdminConfig{}); !errors.Is(err, core.ErrClosed) {
		t.Error(err)
	}
}
