package postgres

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// statement is the user's SQL, with $1, $2 and so on in place of the named parameters.
type statement struct {
	sql        string
	parameters []field
}

// commands are the words that a statement may begin with. None of them can end the transaction that it runs in.
var commands = []string{"INSERT", "UPDATE", "DELETE", "MERGE", "SELECT", "WITH", "CALL"}

const parameterNames = "the parameters are @id, @time, @topic, @client_id, @qos, @retain, @payload, @properties, " +
	"@text, @json, @levels, and @level1, @level2 and so on"

var (
	namedParameter    = regexp.MustCompile(`^@[A-Za-z_]`)
	numberedParameter = regexp.MustCompile(`^\$[0-9]`)
	levelName         = regexp.MustCompile(`^level([1-9][0-9]{0,4})$`)
)

// parseStatement finds the parameters, and checks that sql is one statement. The server checks the rest of the syntax.
func parseStatement(sql string) (*statement, error) {
	if strings.Contains(sql, "\x00") {
		return nil, errors.New("has a NUL character")
	}
	wrongCommand := errors.New("must begin with one of " + strings.Join(commands, ", "))
	var s statement
	var out strings.Builder
	var begun, ended bool
	for sql != "" {
		token, err := nextToken(sql)
		if err != nil {
			return nil, err
		}
		sql = sql[len(token):]
		switch {
		case isBlank(token):
		case !begun:
			if begun = slices.Contains(commands, strings.ToUpper(token)); !begun {
				return nil, wrongCommand
			}
		case token == ";":
			ended = true
		case ended:
			return nil, errors.New("must be one statement; to do more, use WITH or call a function")
		case numberedParameter.MatchString(token):
			return nil, fmt.Errorf("has %s, but parameters go by name: %s", token, parameterNames)
		case namedParameter.MatchString(token):
			number, ok := s.numberOf(token[1:])
			if !ok {
				return nil, fmt.Errorf("there is no parameter %s (if the @ ends an operator, put a space after it): %s", token, parameterNames)
			}
			// Without the space, the number would become a part of a word before it.
			token = " $" + strconv.Itoa(number)
		}
		out.WriteString(token)
	}
	if !begun {
		return nil, wrongCommand
	}
	s.sql = out.String()
	return &s, nil
}

// numberOf returns the number of a named parameter, and adds the parameter to s at its first use.
func (s *statement) numberOf(name string) (number int, ok bool) {
	hasName := func(f field) bool { return f.name == name }
	if i := slices.IndexFunc(s.parameters, hasName); i >= 0 {
		return i + 1, true
	}
	known := slices.Concat(columns, derivedFields)
	if i := slices.IndexFunc(known, hasName); i >= 0 {
		s.parameters = append(s.parameters, known[i])
	} else if match := levelName.FindStringSubmatch(name); match != nil {
		n, _ := strconv.Atoi(match[1]) // levelName allows only a few digits
		s.parameters = append(s.parameters, levelField(name, n))
	} else {
		return 0, false
	}
	return len(s.parameters), true
}
