package main

import (
	"crypto/tls"
	"os/exec"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// The Compat tests must never change, so this file gives them package weirtest under the names that they use.
// Other tests use weirtest directly.

func TestMain(m *testing.M) { weirtest.Main(m) }

var (
	must        = weirtest.Must
	write       = weirtest.WriteFile
	goPlugin    = weirtest.GoPlugin
	signedToken = weirtest.SignedToken
	weirCommand = weirtest.Command
)

type server struct {
	t           *testing.T
	data, admin string
	args        []string
	running     *weirtest.Server
}

func serve(t *testing.T, args ...string) *server {
	t.Helper()
	s := weirtest.Serve(t, args...)
	return &server{t: t, data: s.Data, admin: s.Admin, running: s}
}

func (s *server) start() {
	s.t.Helper()
	s.running = &weirtest.Server{T: s.t, Data: s.data, Args: s.args}
	s.running.Start()
	s.admin = s.running.Admin
}

func (s *server) stop() { s.running.Stop() }

func (s *server) connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	return s.running.Connect(id, options...)
}

func (s *server) hello(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	return s.running.SendConnect(id, options...)
}

func (s *server) helloTLS(listener int, config *tls.Config, id string) *mqtttest.Client {
	s.t.Helper()
	return s.running.SendConnectTLS(listener, config, id)
}

type outcome struct {
	t      *testing.T
	result weirtest.Result
	stdout string
}

func outcomeOf(t *testing.T, cmd *exec.Cmd) outcome {
	t.Helper()
	result := weirtest.Run(t, cmd)
	return outcome{t, result, result.Stdout}
}

func (o outcome) expect(status int, parts ...string) outcome { //nolint:unparam // the Compat tests pass the status
	o.t.Helper()
	o.result.Expect(status, parts...)
	return o
}
