package postgres

import (
	"errors"
	"regexp"
	"strings"
)

// letter is a character that may begin an identifier.
const letter = `(?:[A-Za-z_]|[^\x00-\x7f])`

// tokenStart follows "Lexical Structure" in PostgreSQL's manual, as far as is needed to tell code from strings and
// comments. It matches a whole token, except for a block comment and a dollar-quoted string.
var tokenStart = regexp.MustCompile(`(?s)^(?:` + strings.Join([]string{
	`--[^\r\n]*`,               // a line comment
	`/\*`,                      // the start of a block comment
	`[Ee]'(?:[^'\\]|\\.|'')*'`, // a string with backslash escapes
	`'[^']*'`,                  // a string; one with a doubled quote is read as two strings
	`"[^"]*"`,                  // a quoted identifier
	`\$[0-9]+`,                 // a numbered parameter
	`\$(?:` + letter + `(?:` + letter + `|[0-9])*)?\$`, // the start of a dollar-quoted string
	`@@`, // an operator, even if a word follows it
	`@?` + letter + `(?:` + letter + `|[0-9$])*`, // a named parameter or a word
	`.`,
}, "|") + `)`)

var errUnclosed = errors.New("has a quote or a comment that is not closed")

// nextToken returns the token that sql begins with. sql must not be empty.
func nextToken(sql string) (string, error) {
	token := tokenStart.FindString(sql)
	switch {
	case token == "'" || token == `"`:
		return "", errUnclosed
	case token == "/*":
		return blockComment(sql)
	case len(token) > 1 && token[0] == '$' && token[len(token)-1] == '$':
		body, _, found := strings.Cut(sql[len(token):], token)
		if !found {
			return "", errUnclosed
		}
		return token + body + token, nil
	}
	return token, nil
}

// blockComment returns the comment that sql begins with. Such comments nest.
func blockComment(sql string) (string, error) {
	depth := 0
	for i := 0; i+1 < len(sql); i++ {
		switch sql[i : i+2] {
		case "/*":
			depth++
			i++
		case "*/":
			i++
			if depth--; depth == 0 {
				return sql[:i+1], nil
			}
		}
	}
	return "", errUnclosed
}

// isBlank reports whether a token is white space or a comment.
func isBlank(token string) bool {
	return strings.TrimSpace(token) == "" || strings.HasPrefix(token, "--") || strings.HasPrefix(token, "/*")
}
