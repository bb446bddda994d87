package kafka

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/testcert"
)

func TestWrongSettings(t *testing.T) {
	const url = "kafka://localhost:1,[::1]:2/t"
	for config, field := range map[Config]string{
		{URL: "localhost:1/t"}:                           "URL",
		{URL: "kafka://localhost/t"}:                     "URL",
		{URL: "kafka://localhost:65536/t"}:               "URL",
		{URL: "kafka://localhost:1,/t"}:                  "URL",
		{URL: "kafka://:1/t"}:                            "URL",
		{URL: "kafka://localhost:1"}:                     "URL",
		{URL: "kafka://localhost:1/a/b"}:                 "URL",
		{URL: "kafka://localhost:1/.."}:                  "URL",
		{URL: "kafka://u:hunter2@localhost:1/t"}:         "URL",
		{URL: url + "?password=hunter2"}:                 "URL",
		{URL: url, SASL: password}:                       "SASL",
		{URL: url, Username: "u", Password: password}:    "SASL",
		{URL: url, SASL: "plain", Password: password}:    "Username",
		{URL: url, SASL: "SCRAM-SHA-256", Username: "u"}: "Password",
	} {
		_, err := New(config)
		if e, ok := errors.AsType[*core.SettingError](err); !ok || e.Field != field || strings.Contains(e.Problem, password) {
			t.Errorf("%+v: got %v, want an error for %s without the password", config, err, field)
		}
	}
}

func openError(t *testing.T, config Config) error {
	t.Helper()
	w, err := newSink(t, config).Open(t.Context(), "c")
	if err == nil {
		w.Close()
	}
	return err
}

func TestTLSAndSASL(t *testing.T) {
	t.Parallel()
	for _, mechanism := range []string{"plain", "scram-sha-256", "scram-sha-512"} {
		t.Run(mechanism, func(t *testing.T) {
			t.Parallel()
			ca := testcert.NewCA(t, "ca")
			_, url := newCluster(t, kfake.NumBrokers(1), kfake.TLS(&tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}}),
				kfake.EnableSASL(), kfake.Superuser(strings.ToUpper(mechanism), "u", password))
			config := Config{URL: url, TLS: &tls.Config{RootCAs: ca.Pool()}, SASL: mechanism, Username: "u", Password: password}
			write(t, open(t, newSink(t, config)), message(1, "a", nil))

			config.Password += "x"
			wantOutage(t, openError(t, config), "SASL")
			config.TLS.RootCAs = testcert.NewCA(t, "other").Pool()
			wantOutage(t, openError(t, config), "unknown authority")
		})
	}
}

func TestASASLErrorLosesThePassword(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t, kfake.NumBrokers(1), kfake.EnableSASL(), kfake.Superuser("PLAIN", "u", "other"))
	c.ControlKey(kmsg.SASLAuthenticate.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		c.KeepControl()
		response := kmsg.NewPtrSASLAuthenticateResponse()
		response.Version, response.ErrorCode = request.GetVersion(), kerr.SaslAuthenticationFailed.Code
		response.ErrorMessage = new(password + " is wrong")
		return response, nil, true
	})
	wantOutage(t, openError(t, Config{URL: url, SASL: "plain", Username: "u", Password: password}), "SASL_AUTHENTICATION_FAILED")
}

func TestTopicIsMissingOrForbidden(t *testing.T) {
	t.Parallel()
	describe := kfake.ACL{
		Resource: kmsg.ACLResourceTypeTopic, Name: topic, Pattern: kmsg.ACLResourcePatternTypeLiteral,
		Operation: kmsg.ACLOperationDescribe, Allow: true,
	}
	_, url := newCluster(t, kfake.EnableSASL(), kfake.EnableACLs(), kfake.AllowAutoTopicCreation(),
		kfake.Superuser("PLAIN", "root", password), kfake.User("PLAIN", "viewer", password, describe), kfake.User("PLAIN", "stranger", password))
	as := func(user, url string) Config {
		return Config{URL: url, SASL: "plain", Username: user, Password: password}
	}

	wantOutage(t, openError(t, as("root", url+"-missing")), "UNKNOWN_TOPIC_OR_PARTITION")
	wantOutage(t, openError(t, as("stranger", url)), "TOPIC_AUTHORIZATION_FAILED")
	w := open(t, newSink(t, as("viewer", url)))
	wantOutage(t, w.Write(t.Context(), []core.Delivery{message(1, "a", nil)}), "AUTHORIZATION_FAILED")
}

func TestOpenGivesUpOnASilentServer(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	s := newSink(t, Config{URL: "kafka://" + l.Addr().String() + "/t"})
	s.connectTimeout = 50 * time.Millisecond
	_, err = s.Open(t.Context(), "c")
	wantOutage(t, err, "timeout after 50ms")

	s.connectTimeout = time.Hour
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(50*time.Millisecond, cancel)
	if _, err := s.Open(ctx, "c"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
}
