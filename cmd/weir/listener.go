package main

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/listenurl"
)

// listenerSettings apply to every listener, unless its URL has an option with the same key.
type listenerSettings struct {
	TLS tlsSettings `embed:""`

	WSOrigin       []string `env:"WEIR_WS_ORIGIN" name:"ws-origin" placeholder:"ORIGIN" help:"A site whose pages may open a WebSocket, such as https://*.example.com. Repeatable. Default: any."`
	ProxyFrom      []string `env:"WEIR_PROXY_FROM" placeholder:"ADDR" help:"An address or CIDR range of proxies that send a PROXY protocol header, or unix. Repeatable."`
	ConnectionRate count    `env:"WEIR_CONNECTION_RATE" default:"0" help:"New connections a second, for each listener; 0 is any."`
	MessageRate    count    `env:"WEIR_MESSAGE_RATE" default:"0" help:"Messages a second from one client, beyond which it waits; 0 is any."`
	ByteRate       size     `env:"WEIR_BYTE_RATE" default:"0" help:"Bytes a second from one client, beyond which it waits; 0 is any."`
}

// listener is one address, with the settings that apply to it.
type listener struct {
	address string // without the options
	url     listenurl.URL
	options listenerOptions
}

type listenerOptions struct {
	listenerSettings `embed:""`
	// As a setting, this key is the limit of the whole broker.
	MaxConnections count `env:"WEIR_MAX_CONNECTIONS"`
}

// listeners returns the listeners, checked as far as that needs no file.
func (s *settings) listeners(from sources) ([]listener, error) {
	guards := map[string]string{"tls-client-ca": s.Listener.TLS.ClientCA, "tls-crl": s.Listener.TLS.CRL}
	if err := cmp.Or(from.rejectEmpty(guards), s.Listener.check(from)); err != nil {
		return nil, err
	}
	list := make([]listener, len(s.Listen))
	for i, text := range s.Listen {
		l := &list[i]
		l.options.listenerSettings = s.Listener
		if err := l.parse(strings.TrimSpace(text), from); err != nil {
			return nil, from.annotate("listen", fmt.Errorf("listen on %s: %w", l.address, err))
		}
	}
	return list, nil
}

func (l *listener) parse(text string, from sources) (err error) {
	var query string
	if l.address = text; strings.Contains(text[strings.IndexByte(text, '?')+1:], "=") || !strings.HasPrefix(text, "unix:") {
		l.address, query, _ = strings.Cut(text, "?") // a socket's path may have a question mark of its own
	}
	if l.url, err = listenurl.Parse(l.address); err != nil {
		return err
	}
	var given []string
	options := strings.FieldsFunc(query, func(r rune) bool { return r == '&' })
	if slices.Contains(options, "tls_client_ca=") { // first, so that it undoes only what is inherited
		l.options.TLS = l.options.TLS.serverOnly()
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
	if !l.url.TLS() {
		l.options.TLS = tlsSettings{}
	} else if err := l.options.TLS.check(from); err != nil {
		return err
	}
	return l.options.check(from)
}

// set applies an option. A list takes one value for each time that its key is given.
func (l *listener) set(key, escaped string, hasValue, again bool) error {
	fields := settingFields(reflect.ValueOf(&l.options).Elem())
	value, err := url.PathUnescape(escaped)
	switch _, known := fields[key]; {
	case !known:
		return fmt.Errorf("a listener has no such option; %s", suggestKey(key, slices.Sorted(maps.Keys(fields))))
	case err != nil:
		return err
	case again && fields[key].Kind() != reflect.Slice:
		return errors.New("it is given twice, and takes one value")
	case strings.HasPrefix(key, "tls_") && !l.url.TLS():
		return errors.New("it needs a tls:// or wss:// address")
	case strings.HasPrefix(key, "ws_") && !l.url.WebSocket():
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

func (s *listenerSettings) check(from sources) error {
	if _, err := parseOrigins(s.WSOrigin); err != nil {
		return from.annotate("ws-origin", err)
	}
	if _, err := parseProxies(s.ProxyFrom); err != nil {
		return from.annotate("proxy-from", err)
	}
	if s.ByteRate > 1<<40 {
		return from.annotate("byte-rate", errors.New("must be at most 1TiB"))
	}
	return nil
}

// config returns the terms of a listener that has been checked. certs is nil without TLS.
func (l *listener) config(certs *certificates) core.ListenConfig {
	o := &l.options
	c := core.ListenConfig{
		MaxConnections: int(o.MaxConnections), ConnectionRate: int(o.ConnectionRate), MessageRate: int64(o.MessageRate), ByteRate: int64(o.ByteRate),
	}
	if list, _ := parseOrigins(o.WSOrigin); len(list) > 0 {
		c.Origin = list.allow
	}
	if list, _ := parseProxies(o.ProxyFrom); len(o.ProxyFrom) > 0 {
		c.Proxy = list.trust
	}
	if certs != nil {
		c.TLS, c.Identity, c.IdentityAsUsername = certs.config(), o.TLS.Identity.extract, o.TLS.IdentityAsUsername
	}
	return c
}
