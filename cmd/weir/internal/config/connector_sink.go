package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/httpsink"
	"github.com/weirmq/weir/core/connector/kafka"
	"github.com/weirmq/weir/core/connector/postgres"
)

// loadSink reads the URL first, since its scheme says which other keys the section may have.
func (r *connectorReader) loadSink() (connector.Driver, error) {
	var url, urlFile string
	keys := []sectionKey{{"url", &url, "URL"}, {"url_file", &urlFile, "URL"}}
	for _, key := range keys {
		if e := r.find(key.name); e != nil {
			if err := e.Assign(key.target); err != nil {
				return nil, err
			}
		}
	}
	url, err := r.secret("url", url, urlFile)
	if err != nil {
		return nil, err
	}
	keys = []sectionKey{{"url", nil, "URL"}, {"url_file", nil, "URL"}, {"filters", &r.consumer.Filters, "Filters"}}

	var sink connector.Sink
	switch scheme, _, _ := strings.Cut(url, "://"); scheme {
	case "postgres", "postgresql":
		sink, err = r.loadPostgres(url, keys)
	case "kafka":
		sink, err = r.loadKafka(url, keys)
	case "http", "https":
		sink, err = r.loadHTTP(url, keys)
	default:
		err = r.blame("url", errors.New("a sink needs one that begins with postgres://, kafka://, http:// or https://"))
	}
	if err == nil && len(r.consumer.Filters) == 0 {
		err = r.blame("filters", errors.New(`name at least one topic filter, as in filters = ["site/#"]`))
	}
	return connector.FromSink(sink), err
}

func (r *connectorReader) loadPostgres(url string, keys []sectionKey) (_ connector.Sink, err error) {
	config := postgres.Config{URL: url}
	if err := r.readKeys("a PostgreSQL sink", keys, r.passwordKeys(), []sectionKey{{"sql", &config.SQL, "SQL"}}); err != nil {
		return nil, err
	}
	if config.Password, err = r.secret("password", r.password, r.passwordFile); err != nil {
		return nil, err
	}
	return postgres.New(config)
}

func (r *connectorReader) loadKafka(url string, keys []sectionKey) (_ connector.Sink, err error) {
	config, secure := kafka.Config{URL: url}, false
	own := []sectionKey{{"username", &config.Username, "Username"}, {"sasl", &config.SASL, "SASL"}, {"tls", &secure, ""}}
	if err := r.readKeys("a Kafka sink", keys, r.passwordKeys(), r.tlsKeys(), own); err != nil {
		return nil, err
	}
	if config.Password, err = r.secret("password", r.password, r.passwordFile); err != nil {
		return nil, err
	}
	switch config.TLS, err = r.loadTLS(); {
	case err != nil:
		return nil, err
	case config.TLS != nil && !secure && r.find("tls") != nil:
		return nil, r.blame("tls", errors.New("it is false, but there are other settings for TLS"))
	case config.TLS == nil && secure:
		config.TLS = new(tls.Config)
	}
	return kafka.New(config)
}

func (r *connectorReader) loadHTTP(url string, keys []sectionKey) (_ connector.Sink, err error) {
	config := httpsink.Config{URL: url, Headers: map[string]string{}}
	var files map[string]string
	own := []sectionKey{{"header_files", &files, "Headers"}, {"headers", &config.Headers, "Headers"}}
	if err := r.readKeys("an HTTP sink", keys, r.tlsKeys(), own); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if _, twice := config.Headers[name]; twice {
			return nil, r.blame("header_files", fmt.Errorf("%.100q is in headers too", name))
		}
		if config.Headers[name], err = r.readSecret("header_files", files[name]); err != nil {
			return nil, err
		}
	}
	if config.TLS, err = r.loadTLS(); err != nil {
		return nil, err
	}
	return httpsink.New(config)
}
