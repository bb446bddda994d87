package config

import (
	"errors"
	"fmt"
)

// Sources tells where each setting that is not at its default came from, by flag name.
type Sources map[string]string

// Annotate puts the source of a setting before an error about it.
func (s Sources) Annotate(flag string, err error) error {
	if source := s[flag]; source != "" {
		return fmt.Errorf("%s: %w", source, err)
	}
	return err
}

// rejectEmpty refuses an empty value for any of the flags, which would switch a guard off without a word.
func (s Sources) rejectEmpty(values map[string]string) error {
	for flag, value := range values {
		if value == "" && s[flag] != "" {
			return s.Annotate(flag, errors.New("it is empty; give a value, or leave the setting out"))
		}
	}
	return nil
}
