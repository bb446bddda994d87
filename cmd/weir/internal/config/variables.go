package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

const variablePrefix = "WEIR_"

// AdminTokenVariable has the admin token. It is the only variable that belongs to no flag.
const AdminTokenVariable = "WEIR_ADMIN_TOKEN"

// serviceLink matches the NAME=VALUE of the variables that Kubernetes sets for a service named weir or weir-SOMETHING.
// A name that ends in _PORT matches only with a URL as its value, since a user may also write WEIR_PORT=1883 by mistake.
var serviceLink = regexp.MustCompile(`^WEIR(_\w+)?_(` +
	`SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=(tcp|udp|sctp)://|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?=)`)

// UnknownVariable is a WEIR_* variable that no command reads.
type UnknownVariable struct {
	Name string
	// Nearest is the variable that the user has probably meant, or "" if no name is similar.
	Nearest string
}

// String returns the warning for the variable. It has no value in it, since a value may be a secret.
func (v UnknownVariable) String() string {
	advice := "--help lists the variables"
	if v.Nearest != "" {
		advice = "did you mean " + v.Nearest + "?"
	}
	return fmt.Sprintf("the variable %s is unknown, and has no effect; %s", v.Name, advice)
}

// UnknownVariables returns the WEIR_* variables in environment that no command below root reads, sorted by name.
func UnknownVariables(root *kong.Node, environment []string) (unknown []UnknownVariable) {
	known := []string{strings.TrimPrefix(AdminTokenVariable, variablePrefix)}
	_ = kong.Visit(root, func(node kong.Visitable, next kong.Next) error { // no visit fails
		if flag, ok := node.(*kong.Flag); ok {
			for _, name := range flag.Envs {
				known = append(known, strings.TrimPrefix(name, variablePrefix))
			}
		}
		return next(nil)
	})
	for _, variable := range slices.Sorted(slices.Values(environment)) {
		name, _, _ := strings.Cut(variable, "=")
		upper := strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		rest, ours := strings.CutPrefix(upper, variablePrefix)
		if !ours || name == upper && slices.Contains(known, rest) || serviceLink.MatchString(variable) {
			continue
		}
		v := UnknownVariable{Name: name}
		if near := nearest(rest, known); near != "" {
			v.Nearest = variablePrefix + near
		}
		unknown = append(unknown, v)
	}
	return unknown
}
