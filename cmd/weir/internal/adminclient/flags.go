package adminclient

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/loopback"
	"github.com/weirmq/weir/internal/textfile"
)

// These are the defaults of weir serve. They apply when no flag, variable or config file gives another value.
const (
	defaultAdminAddress = "127.0.0.1:9883"
	defaultDataFolder   = "./weir-data"
)

// Flags say how to reach a running broker. No flag takes the token itself, because ps would show it.
type Flags struct {
	Admin     string       `env:"WEIR_ADMIN" placeholder:"ADDR" help:"The admin port: HOST:PORT, or an http:// or https:// URL. Default: 127.0.0.1:9883."`
	TokenFile string       `placeholder:"FILE" help:"A file with the admin token. Default: the variable WEIR_ADMIN_TOKEN, or admin-token in the data folder."`
	Files     FileFlags    `embed:""`
	AdminCA   string       `env:"WEIR_ADMIN_CA" name:"admin-ca" placeholder:"FILE" help:"PEM certificates to trust for https, in place of the system's."`
	Timeout   cli.Duration `default:"${timeout=10s}" help:"How long to wait for an answer; 0 is for ever."`
}

// endpoint is the address of a broker's admin port, with the TLS configuration and the token that it needs.
type endpoint struct {
	url *url.URL
	tls *tls.Config
	// tokenSource names where the token came from.
	token, tokenSource string
}

// locate works out the endpoint from the flags, the environment and the broker's files.
func (f *Flags) locate(fallbackConfig string) (e endpoint, err error) {
	e.token, e.tokenSource = os.Getenv(config.AdminTokenVariable), config.AdminTokenVariable
	hasToken := e.token != "" || f.TokenFile != ""
	var files fileSettings
	if f.Admin == "" || !hasToken {
		if files, err = f.Files.find(fallbackConfig); err != nil {
			return e, err
		}
	}
	source := files.adminPlace
	if f.Admin != "" {
		source = "--admin or WEIR_ADMIN"
	}
	if e.url, err = parseAdminURL(cmp.Or(f.Admin, files.admin, defaultAdminAddress)); err != nil {
		return e, fmt.Errorf("%s: %w", source, err)
	}
	local := f.Admin == "" || f.Admin == files.admin || isLoopbackHost(e.url.Hostname())
	// The token of a local broker must not be sent to another machine unless the user has asked for that.
	if !local && !hasToken && f.Files == (FileFlags{}) {
		return e, fmt.Errorf("name the token for %s with --token-file, --data or WEIR_ADMIN_TOKEN", e.url.Host)
	}
	if !local {
		files.certificate = ""
	}
	if e.url.Scheme == "https" {
		if e.tls, err = adminTLSConfig(f.AdminCA, files.certificate, e.url.Hostname()); err != nil {
			return e, err
		}
	}
	if f.TokenFile != "" || !hasToken {
		e.tokenSource = cmp.Or(f.TokenFile, filepath.Join(files.data, adminapi.TokenFile))
		if e.token, err = readTokenFile(e.tokenSource, f.TokenFile != ""); err != nil {
			return e, err
		}
	}
	e.token = strings.TrimSpace(e.token)
	if e.token == "" || strings.ContainsFunc(e.token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return e, fmt.Errorf("%s does not hold a token, which is one line of ASCII; copy %s from the broker's data folder",
			e.tokenSource, adminapi.TokenFile)
	}
	return e, nil
}

func readTokenFile(path string, named bool) (string, error) {
	token, err := textfile.Decode("token file", path, 1)
	if errors.Is(err, fs.ErrNotExist) && !named {
		return "", fmt.Errorf("there is no admin token at %s; start the broker, or say where it is with --data, --config or --token-file", path)
	}
	return token, cli.SuggestSudo(err)
}

// parseAdminURL accepts any value of the broker's admin setting, and also the URL of a reverse proxy in front of it.
func parseAdminURL(address string) (*url.URL, error) {
	address = strings.TrimSpace(address)
	switch {
	case address == "off":
		return nil, errors.New("the admin port is off; set admin to an address such as " + defaultAdminAddress + ", and restart the broker")
	case strings.ContainsAny(address, "@?#"): // the error does not quote the address, which may hold a secret
		return nil, errors.New("the address takes no user, password or query; the token goes in --token-file or WEIR_ADMIN_TOKEN")
	}
	text, bare := address, !strings.Contains(address, "://")
	if bare {
		text = "http://" + strings.Replace(address, "%", "%25", 1) // escape the % before the zone of an IPv6 address
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" && (bare || u.Host == "") {
		return nil, fmt.Errorf("%q is not HOST:PORT, or an http:// or https:// URL", address)
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), "80"), 10, 16); err != nil || port == 0 {
		return nil, fmt.Errorf("%q has no port from 1 to 65535; pass as --admin the address that the broker logged at its start", address)
	}
	if ip, _ := netip.ParseAddr(u.Hostname()); u.Port() != "" && (u.Hostname() == "" || ip.IsUnspecified()) {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port()) // a listener on [::] accepts IPv4 too
	}
	return u, nil
}

func isLoopbackHost(host string) bool { return loopback.Is(strings.ToLower(host)) }
