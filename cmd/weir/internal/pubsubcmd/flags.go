// Package pubsubcmd has weir pub and weir sub, which are MQTT clients for any broker.
package pubsubcmd

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/mqttclient"
	"github.com/weirmq/weir/internal/textfile"
)

// clientFlags say how weir pub and weir sub connect. The short flags are those of Mosquitto's clients.
type clientFlags struct {
	Addr string `xor:"host,port" placeholder:"ADDR" help:"The broker: HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL. Default: 127.0.0.1:1883."`
	Host string `xor:"host" placeholder:"HOST" help:"The broker's host, in place of --addr; also -h HOST."`
	Port string `xor:"port" short:"p" placeholder:"PORT" help:"Its port."`

	Username     *verbatim `short:"u" placeholder:"NAME" help:"The user name."`
	Password     *verbatim `short:"P" env:"WEIR_PASSWORD" placeholder:"TEXT" help:"The password or token. Other users of the machine can see a flag."`
	PasswordFile string    `placeholder:"FILE" help:"A file that holds only the password. It overrides --password."`

	TLS cli.ClientTLS `embed:""`

	ClientID   verbatim     `short:"i" name:"client-id" aliases:"id" placeholder:"ID" help:"The client id. Default: a random one."`
	Persistent bool         `short:"c" aliases:"disable-clean-session" help:"Resume the session of --client-id, and leave it on the broker."`
	Protocol   protocol     `short:"V" aliases:"protocol-version" placeholder:"VERSION" help:"5, 3.1.1 or 3.1. Default: 5, or 3.1.1 if the broker refuses that."`
	KeepAlive  cli.Duration `short:"k" name:"keepalive" default:"60s" help:"Time between pings."`
}

func (f *clientFlags) check() error {
	switch keepAlive := time.Duration(f.KeepAlive); {
	case f.Persistent && f.ClientID == "":
		return errors.New("--persistent needs --client-id, by which the session is found again")
	case keepAlive%time.Second != 0 || keepAlive > math.MaxUint16*time.Second:
		return errors.New("--keepalive must be a whole number of seconds, up to 65535")
	}
	_, err := f.address()
	return cmp.Or(f.TLS.Check(), err, checkText("--client-id", string(f.ClientID)),
		checkText("--username", string(f.Username.bytes())))
}

// checkText returns an error if text cannot be a string in an MQTT packet.
func checkText(flag, text string) error {
	if len(text) > math.MaxUint16 || !utf8.ValidString(text) {
		return fmt.Errorf("%s must be UTF-8 of at most 65,535 bytes", flag)
	}
	return nil
}

func (f *clientFlags) address() (dial.Address, error) {
	hostPort := net.JoinHostPort(cmp.Or(strings.Trim(f.Host, "[]"), "127.0.0.1"), f.Port)
	return dial.ParseAddress(cmp.Or(f.Addr, hostPort), f.TLS.Given())
}

func (f *clientFlags) dial(ctx context.Context) (*mqttclient.Client, error) {
	address, addressErr := f.address()
	config, tlsErr := f.TLS.Config()
	password, passwordErr := f.password()
	if err := cmp.Or(addressErr, tlsErr, passwordErr); err != nil {
		return nil, err
	}
	connect := mqtt.Connect{
		Version: mqtt.Version(f.Protocol), CleanStart: !f.Persistent, KeepAlive: uint16(time.Duration(f.KeepAlive) / time.Second),
		ClientID: cmp.Or(string(f.ClientID), "weir"+rand.Text()[:16]), // every broker accepts up to 23 letters and digits
		Username: f.Username.bytes(), Password: password,
	}
	if f.Persistent {
		connect.Properties = connect.Properties.AddInt(mqtt.SessionExpiry, math.MaxUint32) // never expire, as in MQTT 3.x
	}
	return mqttclient.Dialer{Address: address, TLS: config}.Dial(ctx, connect)
}

func (f *clientFlags) password() ([]byte, error) {
	password := f.Password.bytes()
	if f.PasswordFile != "" {
		text, err := textfile.Decode("password file", f.PasswordFile, 1)
		if err != nil {
			return nil, err
		}
		text = strings.TrimRight(text, "\r\n")
		if text == "" || strings.Contains(text, "\n") {
			return nil, fmt.Errorf("password file %s must have one line, with only the password", f.PasswordFile)
		}
		password = []byte(text)
	}
	if len(password) > math.MaxUint16 {
		return nil, errors.New("the password is longer than 65,535 bytes")
	}
	return password, nil
}

// RewriteArgs rewrites two arguments of pub and sub that kong would misread. Kong would take -h HOST as a request for
// help, so a script written for Mosquitto's clients would succeed without sending anything. And it would take a payload
// that is a negative number as a flag.
func RewriteArgs(args []string) []string {
	if args[0] != "pub" && args[0] != "sub" {
		return args
	}
	args = slices.Clone(args)
	for i := 1; i < len(args) && args[i] != "--"; i++ {
		switch {
		case slices.Contains([]string{"-m", "--message", "-P", "--password", "-u", "--username", "-i", "--client-id", "-t", "--topic"}, args[i]):
			i++
		case args[i] == "-h" && i+1 < len(args) && !strings.HasPrefix(args[i+1], "-"):
			args[i] = "--host"
		case args[0] == "pub" && negativeNumber.MatchString(args[i]):
			args[i] = "--message=" + args[i]
		}
	}
	return args
}

var negativeNumber = regexp.MustCompile(`^-\.?\d`)

// verbatim is a value exactly as it was typed. Unlike a string that kong parses, it may begin with a hyphen, as -5 does,
// and need not be UTF-8.
type verbatim string

func (v *verbatim) Decode(ctx *kong.DecodeContext) error {
	token := ctx.Scan.Pop()
	if token.IsEOL() {
		return errors.New("the value is missing")
	}
	*v = verbatim(fmt.Sprint(token.Value))
	return nil
}

// bytes returns nil for a value that was not given.
func (v *verbatim) bytes() []byte {
	if v == nil {
		return nil
	}
	return []byte(*v)
}

type protocol mqtt.Version

func (p *protocol) UnmarshalText(text []byte) error {
	versions := map[string]mqtt.Version{"5": mqtt.V5, "50": mqtt.V5, "311": mqtt.V311, "31": mqtt.V31}
	version, ok := versions[strings.ReplaceAll(strings.TrimPrefix(string(text), "mqttv"), ".", "")]
	if !ok {
		return fmt.Errorf("%q is not one of: 5, 3.1.1, 3.1", text)
	}
	*p = protocol(version)
	return nil
}
