package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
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

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/loopback"
	"github.com/weirmq/weir/internal/textfile"
)

// Where a broker is when nothing says otherwise: the defaults of weir serve, and the package's file.
const (
	defaultAdminAddress = "127.0.0.1:9883"
	defaultDataFolder   = "./weir-data"
	packagedConfig      = "/etc/weir/weir.toml"
)

// fileFlags tell where a broker keeps its files.
type fileFlags struct {
	Data   string `env:"WEIR_DATA" placeholder:"DIR" help:"The broker's data folder."`
	Config string `env:"WEIR_CONFIG" placeholder:"FILE" help:"The broker's config file, in place of other flags. Default: /etc/weir/weir.toml, unless ./weir-data has a token."`
}

// fileSettings is what the flags and the config file say of a broker.
type fileSettings struct {
	data, admin, certificate string
	// adminPlace is the line of the config file that has admin.
	adminPlace string
}

func (f *fileFlags) find(fallbackConfig string) (home fileSettings, err error) {
	config := f.Config
	if config == "" && f.Data == "" && !mayExist(filepath.Join(defaultDataFolder, adminapi.TokenFile)) && mayExist(fallbackConfig) {
		config = fallbackConfig
	}
	var entries []configEntry
	if config != "" {
		if entries, err = readConfig(config); err != nil {
			return home, suggestSudo(err)
		}
	}
	wanted := map[string]*string{"data": &home.data, "admin": &home.admin, "tls_cert": &home.certificate}
	for _, e := range entries {
		if target := wanted[e.key]; target != nil {
			if err := assign(target, e.value); err != nil {
				return home, fmt.Errorf("%s: %s: %w", e.place, e.key, err)
			}
		}
		if e.key == "admin" {
			home.adminPlace = e.place
		}
	}
	home.data = cmp.Or(f.Data, home.data, defaultDataFolder)
	return home, nil
}

// mayExist is also true of a file in a folder that is closed to this user.
func mayExist(path string) bool {
	_, err := os.Stat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}

func suggestSudo(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this with sudo, or as the broker's user", err)
	}
	return err
}

// remoteFlags find a running broker. No flag takes the token itself, which ps would show.
type remoteFlags struct {
	Admin     string    `env:"WEIR_ADMIN" placeholder:"ADDR" help:"The admin port: HOST:PORT, or an http:// or https:// URL. Default: 127.0.0.1:9883."`
	TokenFile string    `placeholder:"FILE" help:"A file with the admin token. Default: the variable WEIR_ADMIN_TOKEN, or admin-token in the data folder."`
	Files     fileFlags `embed:""`
	AdminCA   string    `env:"WEIR_ADMIN_CA" name:"admin-ca" placeholder:"FILE" help:"PEM certificates to trust for https, in place of the system's."`
	Timeout   duration  `default:"${timeout=10s}" help:"How long to wait for an answer; 0 is for ever."`
}

// endpoint is a broker's admin port, and what it takes to be let in.
type endpoint struct {
	url *url.URL
	tls *tls.Config
	// tokenSource names where the token came from.
	token, tokenSource string
}

func (f *remoteFlags) locate(fallbackConfig string) (e endpoint, err error) {
	e.token, e.tokenSource = os.Getenv("WEIR_ADMIN_TOKEN"), "WEIR_ADMIN_TOKEN"
	hasToken := e.token != "" || f.TokenFile != ""
	var home fileSettings
	if f.Admin == "" || !hasToken {
		if home, err = f.Files.find(fallbackConfig); err != nil {
			return e, err
		}
	}
	source := home.adminPlace
	if f.Admin != "" {
		source = "--admin or WEIR_ADMIN"
	}
	if e.url, err = parseAdminURL(cmp.Or(f.Admin, home.admin, defaultAdminAddress)); err != nil {
		return e, fmt.Errorf("%s: %w", source, err)
	}
	local := f.Admin == "" || f.Admin == home.admin || isLoopbackHost(e.url.Hostname())
	if !local && !hasToken && f.Files == (fileFlags{}) { // this machine's token is not for others to see
		return e, fmt.Errorf("name the token for %s with --token-file, --data or WEIR_ADMIN_TOKEN", e.url.Host)
	}
	if !local {
		home.certificate = ""
	}
	if e.url.Scheme == "https" {
		if e.tls, err = adminTLSConfig(f.AdminCA, home.certificate, e.url.Hostname()); err != nil {
			return e, err
		}
	}
	if f.TokenFile != "" || !hasToken {
		e.tokenSource = cmp.Or(f.TokenFile, filepath.Join(home.data, adminapi.TokenFile))
		if e.token, err = readTokenFile(e.tokenSource, f.TokenFile != ""); err != nil {
			return e, err
		}
	}
	if e.token = strings.TrimSpace(e.token); e.token == "" || strings.ContainsFunc(e.token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return e, fmt.Errorf("%s does not hold a token, which is one line of ASCII; copy %s from the broker's data folder", e.tokenSource, adminapi.TokenFile)
	}
	return e, nil
}

func readTokenFile(path string, named bool) (string, error) {
	token, err := textfile.Decode("token file", path, 1)
	if errors.Is(err, fs.ErrNotExist) && !named {
		return "", fmt.Errorf("there is no admin token at %s; start the broker, or say where it is with --data, --config or --token-file", path)
	}
	return token, suggestSudo(err)
}

// parseAdminURL takes what the broker's own admin setting may be, or the URL of a proxy before it.
func parseAdminURL(address string) (*url.URL, error) {
	address = strings.TrimSpace(address)
	switch {
	case address == "off":
		return nil, errors.New("the admin port is off; set admin to an address such as " + defaultAdminAddress + ", and restart the broker")
	case strings.ContainsAny(address, "@?#"): // not repeated, since it may hold a secret
		return nil, errors.New("the address takes no user, password or query; the token goes in --token-file or WEIR_ADMIN_TOKEN")
	}
	text, bare := address, !strings.Contains(address, "://")
	if bare {
		text = "http://" + strings.Replace(address, "%", "%25", 1) // the zone of an IPv6 address
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" && (bare || u.Host == "") {
		return nil, fmt.Errorf("%q is not HOST:PORT, or an http:// or https:// URL", address)
	}
	if port, err := strconv.ParseUint(cmp.Or(u.Port(), "80"), 10, 16); err != nil || port == 0 {
		return nil, fmt.Errorf("%q has no port from 1 to 65535; pass as --admin the address that the broker logged at its start", address)
	}
	if ip, _ := netip.ParseAddr(u.Hostname()); u.Port() != "" && (u.Hostname() == "" || ip.IsUnspecified()) {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port()) // a listener on [::] takes IPv4 too
	}
	return u, nil
}

func isLoopbackHost(host string) bool { return loopback.Is(strings.ToLower(host)) }

// adminTLSConfig also trusts the broker's own certificate file, if that is known, under the name in it:
// a certificate is seldom made out to the loopback address.
func adminTLSConfig(caFile, ownFile, host string) (*tls.Config, error) {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	if caFile != "" {
		text, err := textfile.Read("CA file", caFile, 16)
		if err != nil {
			return nil, err
		}
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("CA file %s has no PEM certificate", caFile)
		}
	} else if system, err := x509.SystemCertPool(); err == nil {
		config.RootCAs = system
	}
	// If this file is wrong, weir reload must still get through, to say so.
	if text, err := textfile.Read("certificate", ownFile, 1); err == nil {
		config.RootCAs.AppendCertsFromPEM(text)
		config.ServerName = certifiedName(text, host)
	}
	return config, nil
}

// certifiedName returns a name for which the first certificate holds: host, if it can.
func certifiedName(pemText []byte, host string) string {
	for block, rest := pem.Decode(pemText); block != nil; block, rest = pem.Decode(rest) {
		switch leaf, err := x509.ParseCertificate(block.Bytes); {
		case err != nil: // the key may come first
			continue
		case leaf.VerifyHostname(host) == nil:
		case len(leaf.DNSNames) > 0:
			return strings.Replace(leaf.DNSNames[0], "*", "admin", 1)
		case len(leaf.IPAddresses) > 0:
			return leaf.IPAddresses[0].String()
		}
		break
	}
	return host
}
