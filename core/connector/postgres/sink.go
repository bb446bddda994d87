package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

// Config is the settings of a [Sink].
type Config struct {
	// URL is a libpq connection URL, such as postgres://weir@db.example/iot?sslmode=verify-full.
	// As in libpq, the PG environment variables and ~/.pgpass supply what the URL leaves out.
	URL string
	// Password, if it is not empty, replaces the URL's password.
	Password string
	// SQL is one statement to run for each message. If it is empty, the sink fills the table weir_messages.
	// The statement may use these parameters:
	//
	//	@id          bigint
	//	@time        timestamptz
	//	@topic       text
	//	@client_id   text
	//	@qos         smallint
	//	@retain      boolean
	//	@payload     bytea
	//	@properties  jsonb, or NULL if there are none
	//	@levels      text[], the levels of the topic
	//	@level1      text, the first level; also @level2 and so on, which are NULL beyond the last level
	//	@text        text, the payload; a payload that is not UTF-8 is refused
	//	@json        jsonb, the payload; a payload that is not JSON is refused
	SQL string
}

// Sink is a PostgreSQL database. It implements [connector.Sink].
type Sink struct {
	config Config
	target string
	// statement is nil for the default form.
	statement *statement

	connectTimeout, writeTimeout time.Duration
}

// New checks the settings, and does not connect. The error is a [*core.SettingError].
func New(config Config) (*Sink, error) {
	parsed, err := parseURL(config.URL)
	if err != nil {
		return nil, &core.SettingError{Field: "URL", Problem: err.Error()}
	}
	s := &Sink{config: config, target: describe(parsed), connectTimeout: 10 * time.Second, writeTimeout: time.Minute}
	if config.SQL != "" {
		if s.statement, err = parseStatement(config.SQL); err != nil {
			return nil, &core.SettingError{Field: "SQL", Problem: err.Error()}
		}
	}
	return s, nil
}

// Describe returns "postgres", and a URL with only the hosts and the database.
func (s *Sink) Describe() (kind, target string) { return "postgres", s.target }

// Open connects, makes the tables that are missing, and reads the position of the consumer.
func (s *Sink) Open(ctx context.Context, consumerID string) (connector.Writer, error) {
	conn, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	w := &writer{sink: s, conn: conn, consumerID: consumerID, form: &copyForm{}}
	if s.statement != nil {
		w.form = &statementForm{statement: s.statement}
	}
	ctx, cancel := context.WithTimeout(ctx, s.connectTimeout)
	defer cancel()
	if err := w.setUp(ctx); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (s *Sink) connect(ctx context.Context) (*pgconn.PgConn, error) {
	// Parsing reads the certificate files, so it is repeated here to find renewed certificates.
	config, err := parseURL(s.config.URL)
	if err != nil {
		return nil, fmt.Errorf("URL: %w", err)
	}
	if s.config.Password != "" {
		config.Password = s.config.Password
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = s.connectTimeout // for each host
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.RuntimeParams["standard_conforming_strings"] = "on" // nextToken assumes it
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "weir"
	}
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, connectError(err)
	}
	return conn, nil
}

// connectError puts an error on one line. pgconn gives a line for each attempt, and the attempts with and without TLS
// often fail alike.
func connectError(err error) error {
	var lines []string
	seen := map[string]bool{}
	for line := range strings.SplitSeq(err.Error(), "\n\t") {
		if !seen[line] {
			seen[line] = true
			lines = append(lines, line)
		}
	}
	if len(lines) == 1 {
		return err
	}
	return errors.New(lines[0] + " " + strings.Join(lines[1:], "; "))
}
