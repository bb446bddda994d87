package config

import (
	"errors"
	"fmt"
)

// Sources maps the name of a flag to where its value came from: the flag, a variable or a line of the config file. A
// setting that was not given has no entry.
type Sources map[string]string

// Annotate prefixes an error about a setting with the place where the setting was given.
func (s Sources) Annotate(flag string, err error) error {
	if source := s[flag]; source != "" {
		return fmt.Errorf("%s: %w", source, err)
	}
	return err
}

// rejectEmpty returns an error if any of the flags was given an empty value, which would silently turn off a security
// check.
func (s Sources) rejectEmpty(values map[string]string) error {
	for flag, value := range values {
		if value == "" && s[flag] != "" {
			return s.Annotate(flag, errors.New("it is empty; give a value, or leave the setting out"))
		}
	}
	return nil
}
