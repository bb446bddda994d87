package report

import (
	"regexp"
	"strings"
)

const (
	hidden = "***"
	// secretName matches the name of a flag, a variable or a setting that holds a secret. The
	// patterns below require the name to end there, so they do not match --password-file.
	secretName = `(?i)(?:pass(?:word|wd|phrase)?|secret|token|api[-_]?key)`
	value      = `(?:'[^']*'|"[^"]*"|[^\s,;&'"]+)`
)

var (
	secretFlag = regexp.MustCompile(`^--?[\w-]*` + secretName + `$`)
	secrets    = []*regexp.Regexp{
		regexp.MustCompile(`(` + secretName + `=)` + value),
		regexp.MustCompile(`(\s--?[\w-]*` + secretName + `\s+)` + value),
		regexp.MustCompile(`(://[^\s/:@]*:)[^\s/@]+(@)`),
		regexp.MustCompile(`(wss?://[^\s?]*\?)\S+`),
	}
	plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)
)

// Redact hides the password in a command, and any value whose name suggests a secret.
func Redact(text, password string) string {
	for _, secret := range secrets {
		text = secret.ReplaceAllString(text, "${1}"+hidden+"${2}")
	}
	// Replace only whole words. Otherwise a short password could be guessed from the gaps that it
	// leaves in other words.
	if word, err := regexp.Compile(`(^|[^\w/.-])` + regexp.QuoteMeta(password) + `($|[^\w/.-])`); err == nil && password != "" {
		text = word.ReplaceAllString(text, "${1}"+hidden+"${2}")
	}
	return text
}

// CommandLine joins arguments into a shell command, with their secrets hidden.
func CommandLine(args []string, password string) string {
	words := make([]string, len(args))
	for i, arg := range args {
		if flag, _, found := strings.Cut(arg, "="); found && secretFlag.MatchString(flag) {
			arg = flag + "=" + hidden
		} else if i > 0 && secretFlag.MatchString(args[i-1]) {
			arg = hidden
		}
		words[i] = ShellWord(Redact(arg, password))
	}
	return strings.Join(words, " ")
}

// ShellWord quotes text, if a shell needs that.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
