package postgres

import (
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// parseURL is pgconn.ParseConfig for URLs only, with errors that cannot quote a password.
func parseURL(url string) (*pgconn.Config, error) {
	scheme, rest, found := strings.Cut(url, "://")
	if !found || scheme != "postgres" && scheme != "postgresql" {
		return nil, errors.New("must begin with postgres:// or postgresql://")
	}
	// If a password has one of these characters unescaped, a part of it becomes the host or the database, which are shown.
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?") {
		return nil, errors.New(`has an "@" that does not end the user and password; within a value, write "@" as %40, "/" as %2F and "?" as %3F`)
	}
	config, err := pgconn.ParseConfig(url)
	if err == nil {
		return config, nil
	}
	// pgconn's error quotes the URL, and for a syntax error it also quotes the wrong part.
	if parseErr, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		parseErr.ConnString = ""
		problem, found := strings.CutPrefix(parseErr.Error(), "cannot parse ``: ")
		if found && !strings.HasPrefix(problem, "failed to parse") {
			return nil, errors.New(problem)
		}
	}
	return nil, errors.New("is not of the form postgres://USER@HOST:PORT/DATABASE?NAME=VALUE, with special characters percent-encoded")
}

// describe returns a URL with only the hosts and the database.
func describe(config *pgconn.Config) string {
	hosts := []string{net.JoinHostPort(config.Host, strconv.Itoa(int(config.Port)))}
	for _, f := range config.Fallbacks {
		hosts = append(hosts, net.JoinHostPort(f.Host, strconv.Itoa(int(f.Port))))
	}
	// A host is listed twice if it is tried both with and without TLS.
	return "postgres://" + strings.Join(slices.Compact(hosts), ",") + "/" + config.Database
}
