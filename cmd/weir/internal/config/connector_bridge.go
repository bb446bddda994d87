package config

import (
	"errors"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/bridge"
	"github.com/weirmq/weir/core/mqtt"
)

type (
	direction string
	protocol  string
)

func (d *direction) UnmarshalText(text []byte) error { return cli.Choose(d, text, "out", "in", "both") }

func (p *protocol) UnmarshalText(text []byte) error { return cli.Choose(p, text, "5", "3.1.1", "3.1") }

var (
	directions = map[direction]bridge.Direction{"out": bridge.Out, "in": bridge.In, "both": bridge.Both}
	protocols  = map[protocol]mqtt.Version{"5": mqtt.V5, "3.1.1": mqtt.V311, "3.1": mqtt.V31}
)

func (r *connectorReader) loadBridge() (_ connector.Driver, err error) {
	var config bridge.Config
	var version protocol
	var keepAlive cli.Duration
	var maxInflight cli.Count
	if err := r.readKeys("a bridge", r.passwordKeys(), r.tlsKeys(), []sectionKey{
		{"url", &config.URLs, "URLs"},
		{"username", &config.Username, "Username"},
		{"client_id", &config.ClientID, "ClientID"},
		{"keepalive", &keepAlive, "KeepAlive"},
		{"protocol", &version, "Version"},
		{"max_inflight", &maxInflight, "MaxInflight"},
		{"state_topic", &config.StateTopic, "StateTopic"},
		{"tls_alpn", &r.tls.alpn, "TLS"},
		{"route", nil, "Routes"},
	}); err != nil {
		return nil, err
	}
	config.Version, config.KeepAlive, config.MaxInflight = protocols[version], time.Duration(keepAlive), int(maxInflight)
	config.NoStateTopic = r.find("state_topic") != nil && config.StateTopic == ""
	if config.Password, err = r.secret("password", r.password, r.passwordFile); err != nil {
		return nil, err
	}
	if config.TLS, err = r.loadTLS(); err != nil {
		return nil, err
	}
	if config.Routes, err = r.readRoutes(); err != nil {
		return nil, err
	}
	return bridge.New(config)
}

func (r *connectorReader) readRoutes() (routes []bridge.Route, err error) {
	e := r.find("route")
	if e == nil {
		return nil, r.blame("route", errors.New("a bridge needs at least one [[bridge.route]] below it"))
	}
	sections, err := e.sections()
	for _, s := range sections {
		var route bridge.Route
		var way direction
		qos := cli.Count(1)
		keys := []sectionKey{
			{"direction", &way, "Direction"},
			{"filter", &route.Filter, "Filter"},
			{"qos", &qos, "QoS"},
			{"local_prefix", &route.LocalPrefix, "LocalPrefix"},
			{"remote_prefix", &route.RemotePrefix, "RemotePrefix"},
		}
		for _, misplaced := range r.keys {
			if e := s.find(misplaced.name); e != nil {
				return nil, s.blame(e.Key, errors.New("it is a key of the bridge; move it above the first [[bridge.route]]"))
			}
		}
		if err := s.read("a route", keys); err != nil {
			return nil, err
		}
		route.Direction, route.QoS = directions[way], mqtt.QoS(min(qos, 3))
		if err := route.Check(); err != nil {
			return nil, s.blameField(keys, err)
		}
		routes = append(routes, route)
	}
	return routes, err
}
