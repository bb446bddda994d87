package admin

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/textfile"
)

// token is the hash of the secret. Comparing hashes does not reveal even the secret's length.
type token [sha256.Size]byte

const minToken, maxToken = 16, 1024

func (t *token) matches(secret string) bool {
	sum := sha256.Sum256([]byte(secret))
	return subtle.ConstantTimeCompare(sum[:], t[:]) == 1
}

// authorizes reports whether a request's Authorization header has the token. A request for a
// profile may also use Basic authentication with the token as the password, because go tool pprof
// can send nothing else. No reply asks for Basic authentication, so no browser stores the token as a password.
func (t *token) authorizes(r *http.Request) bool {
	if _, password, ok := r.BasicAuth(); ok {
		return within(r.URL.Path, profileRoot) && t.matches(password)
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && t.matches(strings.TrimSpace(secret))
}

// loadToken reads the token from a data folder, which the caller has locked. It creates the token
// if there is none.
func loadToken(dir string, logger *slog.Logger) (token, error) {
	path := filepath.Join(dir, adminapi.TokenFile)
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := createToken(path); err != nil {
			return token{}, fmt.Errorf("create the admin token: %w", err)
		}
	}
	text, err := textfile.Read("admin token", path, 1)
	if err != nil {
		return token{}, err
	}
	secret := strings.TrimSpace(string(text))
	if problem := tokenProblem(secret); problem != "" {
		return token{}, fmt.Errorf("admin token %s %s; delete the file, and a new one is made", path, problem)
	}
	return sha256.Sum256([]byte(secret)), restrictMode(path, logger)
}

func tokenProblem(secret string) string {
	switch {
	case secret == "":
		return "is empty"
	case strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "must be one word of ASCII letters, digits and punctuation"
	case len(secret) < minToken:
		return fmt.Sprintf("is too short: it needs at least %d characters", minToken)
	case len(secret) > maxToken:
		return fmt.Sprintf("is too long: it may have %d characters", maxToken)
	}
	return ""
}

func restrictMode(path string, logger *slog.Logger) error {
	info, err := os.Stat(path)
	if err != nil || info.Mode().Perm()&0o077 == 0 {
		return err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return fmt.Errorf("the admin token is open to other users, and must be given mode 0600: %w", err)
	}
	logger.Warn("the admin token was open to other users, and now is not; to replace it, delete it and restart", "file", path)
	return nil
}

func createToken(path string) error {
	secret, temp := make([]byte, 32), path+".tmp"
	rand.Read(secret)
	_ = os.Remove(temp) // left by a crash, perhaps; if it remains, O_EXCL reports that
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, hex.EncodeToString(secret))
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
