package config

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"hash"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/tlsfiles"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/textfile"
)

// The names of the sections for connectors.
const bridgeKey, sinkKey = "bridge", "sink"

func isConnectorKey(key string) bool { return key == bridgeKey || key == sinkKey }

func isTopLevelKey(key string) bool { return settingFields(reflect.ValueOf(Settings{}))[key].IsValid() }

// Connectors has the [[bridge]] and [[sink]] sections of the config file, as they are written.
type Connectors []Entry

// Load checks the sections, and reads the files that they name. A connector's backlog has the limit and the policy in limits,
// unless it has its own.
func (c Connectors) Load(limits *LimitSettings) (configs []connector.Config, err error) {
	for _, e := range c {
		sections, err := e.sections()
		if err != nil {
			return nil, err
		}
		for _, s := range sections {
			r := &connectorReader{section: s, maxBacklog: limits.MaxBacklog, backlogFull: limits.BacklogFull, revision: sha256.New()}
			config, err := r.load(e.Key)
			if err != nil {
				return nil, err
			}
			if slices.ContainsFunc(configs, func(other connector.Config) bool { return other.Consumer.Name == config.Consumer.Name }) {
				return nil, s.blame("name", fmt.Errorf("another bridge or sink is named %q too", config.Consumer.Name))
			}
			configs = append(configs, config)
		}
	}
	return configs, nil
}

// connectorReader reads the section of one connector. It has the settings that several kinds share.
type connectorReader struct {
	section
	// keys are all that the section may have.
	keys []sectionKey
	// revision sums up the section and the files that it names, so that a reload can tell whether any has changed.
	revision hash.Hash

	consumer               core.ConsumerConfig
	maxBacklog             cli.Size
	backlogFull            fullPolicy
	password, passwordFile string
	tls                    struct {
		ca, cert, key, serverName string
		alpn                      []string
	}
}

func (r *connectorReader) load(kind string) (config connector.Config, err error) {
	if kind == bridgeKey {
		config.Driver, err = r.loadBridge()
	} else {
		config.Driver, err = r.loadSink()
	}
	if err == nil && r.maxBacklog == 0 {
		err = r.blame("max_backlog", errors.New("must be at least 1"))
	}
	if err == nil {
		r.consumer.MaxBacklog, r.consumer.RefuseWhenFull = int64(r.maxBacklog), r.backlogFull == "refuse"
		err = r.consumer.Check()
	}
	for _, e := range slices.SortedFunc(slices.Values(r.entries), func(a, b Entry) int { return strings.Compare(a.Key, b.Key) }) {
		_, _ = fmt.Fprintf(r.revision, "%q %#v\n", e.Key, e.value) // a hash never fails
	}
	config.Consumer, config.Revision = r.consumer, fmt.Sprintf("%s %x", kind, r.revision.Sum(nil))
	return config, r.blameField(r.keys, err)
}

// readKeys reads the keys of every connector, and the given ones.
func (r *connectorReader) readKeys(what string, keys ...[]sectionKey) error {
	r.keys = append(slices.Concat(keys...),
		sectionKey{"name", &r.consumer.Name, "Name"}, sectionKey{"store_qos0", &r.consumer.StoreQoS0, ""},
		sectionKey{"max_backlog", &r.maxBacklog, "MaxBacklog"}, sectionKey{"backlog_full", &r.backlogFull, ""})
	return r.read(what, r.keys)
}

func (r *connectorReader) passwordKeys() []sectionKey {
	return []sectionKey{{"password", &r.password, "Password"}, {"password_file", &r.passwordFile, "Password"}}
}

// secret returns the value of a key, or the content of the file that the key with the suffix _file names.
func (r *connectorReader) secret(key, value, file string) (string, error) {
	switch {
	case r.find(key+"_file") == nil:
		return value, nil
	case r.find(key) != nil:
		return "", r.blame(key+"_file", fmt.Errorf("give either %s or %[1]s_file", key))
	}
	return r.readSecret(key+"_file", file)
}

// readSecret reads the file that a key names.
func (r *connectorReader) readSecret(key, file string) (string, error) {
	secret, err := textfile.Secret("file", file)
	if err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", file)
	}
	if err != nil {
		return "", r.blame(key, err)
	}
	_, _ = fmt.Fprintf(r.revision, "%q", secret)
	return secret, nil
}

func (r *connectorReader) tlsKeys() []sectionKey {
	return []sectionKey{
		{"tls_ca", &r.tls.ca, "TLS"},
		{"tls_cert", &r.tls.cert, "TLS"},
		{"tls_key", &r.tls.key, ""},
		{"tls_server_name", &r.tls.serverName, "TLS"},
	}
}

// loadTLS returns nil if the section has no setting for TLS.
func (r *connectorReader) loadTLS() (*tls.Config, error) {
	t := &r.tls
	for _, key := range r.tlsKeys() {
		if e := r.find(key.name); e != nil && e.value == "" {
			return nil, r.blame(key.name, errors.New("it is empty; give a value, or leave the setting out"))
		}
	}
	switch {
	case t.key != "" && t.cert == "":
		return nil, r.blame("tls_key", errors.New("needs tls_cert"))
	case t.ca == "" && t.cert == "" && t.serverName == "" && len(t.alpn) == 0:
		return nil, nil
	}
	config := &tls.Config{ServerName: t.serverName, NextProtos: t.alpn}
	if t.ca != "" {
		var err error
		if config.RootCAs, err = tlsfiles.ServerAuthorities(t.ca); err != nil {
			return nil, r.blame("tls_ca", err)
		}
	}
	if t.cert != "" {
		if err := tlsfiles.SetClientCertificate(config, t.cert, t.key, "tls_key"); err != nil {
			return nil, r.blame("tls_cert", err)
		}
	}
	for _, file := range []string{t.ca, t.cert} {
		content, _ := os.ReadFile(file) // the file has just been read, or has no name
		_, _ = r.revision.Write(content)
	}
	return config, nil
}
