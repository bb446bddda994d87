package config

import (
	"cmp"
	"crypto/tls"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/listenurl"
)

// ListenerSettings apply to every listener, unless its URL has an option with the same key.
type ListenerSettings struct {
	TLS TLSSettings `embed:""`

	WSOrigin       []string  `env:"WEIR_WS_ORIGIN" name:"ws-origin" placeholder:"ORIGIN" help:"A site whose pages may open a WebSocket, such as https://*.example.com. Repeatable. Default: any."`
	ProxyFrom      []string  `env:"WEIR_PROXY_FROM" placeholder:"ADDR" help:"An address or CIDR range of proxies that send a PROXY protocol header, or unix. Repeatable."`
	ConnectionRate cli.Count `env:"WEIR_CONNECTION_RATE" default:"0" help:"New connections a second, for each listener; 0 is any."`
	MessageRate    cli.Count `env:"WEIR_MESSAGE_RATE" default:"0" help:"Messages a second from one client, beyond which it waits; 0 is any."`
	ByteRate       cli.Size  `env:"WEIR_BYTE_RATE" default:"0" help:"Bytes a second from one client, beyond which it waits; 0 is any."`
}

// Listener is one address, with the settings that apply to it.
type Listener struct {
	Address string // without the options
	URL     listenurl.URL
	Options ListenerOptions
}

// ListenerOptions are the keys that the URL of a listener may have.
type ListenerOptions struct {
	ListenerSettings `embed:""`
	// MaxConnections is not inherited, because the setting with the same key is the limit of the whole broker.
	MaxConnections cli.Count `env:"WEIR_MAX_CONNECTIONS"`
}

// Listeners parses the listen addresses with their options, and makes all the checks that need no file.
func (s *Settings) Listeners(from Sources) ([]Listener, error) {
	guards := map[string]string{"tls-client-ca": s.Listener.TLS.ClientCA, "tls-crl": s.Listener.TLS.CRL}
	if err := cmp.Or(from.rejectEmpty(guards), s.Listener.check(from)); err != nil {
		return nil, err
	}
	list := make([]Listener, len(s.Listen))
	for i, text := range s.Listen {
		l := &list[i]
		l.Options.ListenerSettings = s.Listener
		if err := l.parse(strings.TrimSpace(text), from); err != nil {
			return nil, from.Annotate("listen", fmt.Errorf("listen on %s: %w", l.Address, err))
		}
	}
	return list, nil
}

func (l *Listener) parse(text string, from Sources) (err error) {
	var query string
	l.Address = text
	if strings.Contains(text[strings.IndexByte(text, '?')+1:], "=") || !strings.HasPrefix(text, "unix:") {
		l.Address, query, _ = strings.Cut(text, "?") // the path of a Unix socket may itself have a "?"
	}
	if l.URL, err = listenurl.Parse(l.Address); err != nil {
		return err
	}
	var given []string
	options := strings.FieldsFunc(query, func(r rune) bool { return r == '&' })
	// An empty tls_client_ca turns off the inherited settings for client certificates. Apply it first, so that it does
	// not undo the other options of this URL.
	if slices.Contains(options, "tls_client_ca=") {
		l.Options.TLS = l.Options.TLS.ServerOnly()
	}
	for _, option := range options {
		key, value, hasValue := strings.Cut(option, "=")
		if err := l.set(key, value, hasValue, slices.Contains(given, key)); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
		given = append(given, key)
	}
	from = maps.Clone(from)
	for _, key := range given {
		from[strings.ReplaceAll(key, "_", "-")] = key
	}
	if !l.URL.TLS() {
		l.Options.TLS = TLSSettings{}
	} else if err := l.Options.TLS.check(from); err != nil {
		return err
	}
	return l.Options.check(from)
}

// set applies an option of the URL. again is true if the URL had the key before, which adds a value to a list.
func (l *Listener) set(key, escaped string, hasValue, again bool) error {
	fields := settingFields(reflect.ValueOf(&l.Options).Elem())
	value, err := url.PathUnescape(escaped)
	switch _, known := fields[key]; {
	case !known:
		return fmt.Errorf("a listener has no such option; %s", suggestKey(key, slices.Sorted(maps.Keys(fields)), "docs/configuration.md"))
	case err != nil:
		return err
	case again && fields[key].Kind() != reflect.Slice:
		return errors.New("it is given twice, and takes one value")
	case strings.HasPrefix(key, "tls_") && !l.URL.TLS():
		return errors.New("it needs a tls:// or wss:// address")
	case strings.HasPrefix(key, "ws_") && !l.URL.WebSocket():
		return errors.New("it needs a ws:// or wss:// address")
	}
	switch target := fields[key].Addr().Interface().(type) {
	case *[]string:
		if !again {
			*target = nil
		}
		if value != "" {
			*target = append(*target, value)
		}
	case *bool:
		if *target, err = strconv.ParseBool(value); err != nil && hasValue {
			return errors.New("write true or false")
		}
		*target = *target || !hasValue
		return nil
	case *string:
		*target = value
	case encoding.TextUnmarshaler:
		err = target.UnmarshalText([]byte(value))
	}
	if err == nil && !hasValue {
		return fmt.Errorf("give it a value, or write %s= for none", key)
	}
	return err
}

func (s *ListenerSettings) check(from Sources) error {
	if _, err := parseOrigins(s.WSOrigin); err != nil {
		return from.Annotate("ws-origin", err)
	}
	if _, err := parseProxies(s.ProxyFrom); err != nil {
		return from.Annotate("proxy-from", err)
	}
	if s.ByteRate > 1<<40 {
		return from.Annotate("byte-rate", errors.New("must be at most 1TiB"))
	}
	return nil
}

// CoreConfig converts the options of a listener that has been checked. tlsConfig is nil without TLS.
func (l *Listener) CoreConfig(tlsConfig *tls.Config) core.ListenConfig {
	o := &l.Options
	c := core.ListenConfig{
		MaxConnections: int(o.MaxConnections), ConnectionRate: int(o.ConnectionRate),
		MessageRate: int64(o.MessageRate), ByteRate: int64(o.ByteRate),
	}
	if list, _ := parseOrigins(o.WSOrigin); len(list) > 0 {
		c.Origin = list.allow
	}
	if len(o.ProxyFrom) > 0 {
		list, _ := parseProxies(o.ProxyFrom)
		c.Proxy = list.trust
	}
	if tlsConfig != nil {
		c.TLS, c.Identity, c.IdentityAsUsername = tlsConfig, o.TLS.Identity.extract, o.TLS.IdentityAsUsername
	}
	return c
}
