package weirtest

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"net"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Connect connects a client, and expects a CONNACK of success with no session present.
func (s *Server) Connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.T.Helper()
	c := s.SendConnect(id, options...)
	c.Expect("CONNACK 0x00")
	return c
}

// SendConnect opens a connection and sends a CONNECT. The caller reads the CONNACK.
func (s *Server) SendConnect(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.T.Helper()
	conn, err := net.Dial("tcp", s.Addr)
	Must(s.T, err)
	connect := mqtttest.NewConnect(id, options...)
	c := mqtttest.Wrap(s.T, conn, connect.Version)
	c.Send(mqtttest.Raw(connect.Append(nil)))
	return c
}

// SendConnectTLS is SendConnect over TLS, to the listener Addrs[n]. With TLS 1.3, a refused client certificate shows only
// in the next read.
func (s *Server) SendConnectTLS(n int, config *tls.Config, id string, options ...mqtttest.Option) *mqtttest.Client {
	s.T.Helper()
	conn, err := tls.Dial("tcp", s.Addrs[n], config)
	Must(s.T, err)
	c := mqtttest.Wrap(s.T, conn, mqtt.V5)
	_ = c.TrySend(mqtttest.Raw(mqtttest.NewConnect(id, options...).Append(nil)))
	return c
}

// SignedToken returns a JSON Web Token with the claims, signed with HS256.
func SignedToken(secret, claims string) string {
	encode := base64.RawURLEncoding.EncodeToString
	text := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(claims))
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(text))
	return text + "." + encode(mac.Sum(nil))
}
