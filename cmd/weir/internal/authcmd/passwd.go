// Package authcmd has weir passwd and weir acl, which work on password files and ACL files.
package authcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/pwfile"
	"github.com/weirmq/weir/internal/textfile"
)

// Passwd is weir passwd. Its short flags are those of mosquitto_passwd.
type Passwd struct {
	File     string  `arg:"" help:"The password file. It is created if it is missing."`
	User     *string `arg:"" optional:"" help:"The user to add, change or delete."`
	Password *string `arg:"" optional:"" help:"Only with -b. Otherwise it is asked for, or read from standard input."`

	Batch      bool   `short:"b" xor:"mode" help:"Take the password from the command line, where other users of the machine can see it."`
	Create     bool   `short:"c" help:"Start a new file, and fail if there is one already."`
	Delete     bool   `short:"D" xor:"mode" help:"Delete the user."`
	Upgrade    bool   `short:"U" xor:"mode" help:"Hash the file's plain-text passwords."`
	Hash       string `short:"H" enum:"sha512-pbkdf2,argon2id" default:"sha512-pbkdf2" help:"sha512-pbkdf2, which Mosquitto 2.0 and 2.1 read too, or argon2id, which they cannot read."`
	Iterations *int   `short:"I" placeholder:"10000" help:"The cost of sha512-pbkdf2, which every login pays."`
}

// defaultIterations makes a password check take milliseconds, so that thousands of clients can reconnect at once.
const defaultIterations = 10_000

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *Passwd) Validate() error {
	switch {
	case c.File == "":
		return errors.New("name the password file")
	case c.Create && (c.Delete || c.Upgrade):
		return errors.New("-c cannot go with -D or -U")
	case c.Upgrade && c.User != nil:
		return errors.New("-U takes only the file")
	case !c.Upgrade && c.User == nil:
		return errors.New("name the user after the file")
	case c.Batch && c.Password == nil:
		return errors.New("-b takes a file, a user and a password")
	case !c.Batch && c.Password != nil:
		return errors.New("a password on the command line needs -b, and a user name with spaces needs quotes")
	case c.Iterations != nil && c.Hash == "argon2id":
		return errors.New("--iterations is only for sha512-pbkdf2")
	case c.Iterations != nil && (*c.Iterations < 1 || *c.Iterations > pwfile.MaxIterations):
		return errors.New("--iterations must be from 1 to 10000000")
	}
	return nil
}

// Run edits the password file.
func (c *Passwd) Run(ctx context.Context) error {
	edit := c.upgrade
	if c.Delete {
		edit = c.delete
	} else if !c.Upgrade {
		if err := c.checkFile(); err != nil {
			return err
		}
		hash, err := c.newHash(ctx)
		if err != nil {
			return err
		}
		edit = func(_ context.Context, text string) (string, string, error) { return c.set(text, hash) }
	}
	var edited, done string
	err := pwfile.Rewrite(c.File, !c.Delete && !c.Upgrade, func(text string) (_ string, err error) {
		edited, done, err = edit(ctx, text)
		if ctx.Err() != nil {
			return "", cli.ErrInterrupted
		}
		return edited, err
	})
	if err != nil {
		return err
	}
	if _, err := pwfile.Parse(c.File, edited); err != nil {
		cli.PrintError(fmt.Errorf("warning: the broker will refuse this file: %w", err))
	}
	if c.Batch { // scripts expect no output, as from mosquitto_passwd
		return nil
	}
	_, err = fmt.Println(done)
	return err
}

// checkFile reports any problem with the password file before the user is asked for a password. It changes nothing.
func (c *Passwd) checkFile() error {
	err := pwfile.Rewrite(c.File, false, func(text string) (string, error) {
		_, _, err := c.set(text, "")
		return text, err
	})
	if _, noFolder := os.Stat(filepath.Dir(c.File)); noFolder == nil && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (c *Passwd) set(text, hash string) (edited, done string, err error) {
	if c.Create && textfile.Trim(text) != "" {
		return "", "", fmt.Errorf("%s exists, and -c would lose its users; leave out -c to add to it, or remove it first", c.File)
	}
	edited, existed := pwfile.Set(text, *c.User, hash)
	if existed {
		return edited, fmt.Sprintf("Changed the password of %q.", *c.User), nil
	}
	return edited, fmt.Sprintf("Added %q.", *c.User), nil
}

func (c *Passwd) delete(_ context.Context, text string) (edited, done string, err error) {
	edited, existed := pwfile.Delete(text, *c.User)
	if !existed {
		return "", "", fmt.Errorf("%s has no user %.100q", c.File, *c.User)
	}
	return edited, fmt.Sprintf("Deleted %q.", *c.User), nil
}

func (c *Passwd) upgrade(ctx context.Context, text string) (edited, done string, err error) {
	edited, hashed, err := pwfile.Upgrade(c.File, text, func(password []byte) (string, error) {
		if ctx.Err() != nil {
			return "", ctx.Err()
		}
		return c.cost().Hash(password)
	})
	return edited, fmt.Sprintf("Passwords hashed: %d.", hashed), err
}

func (c *Passwd) cost() pwfile.Cost {
	if c.Hash == "argon2id" {
		return pwfile.DefaultArgon2id
	}
	return pwfile.Cost{Scheme: pwfile.PBKDF2, Iterations: *cmp.Or(c.Iterations, new(defaultIterations))}
}

func (c *Passwd) newHash(ctx context.Context) (string, error) {
	if err := pwfile.CheckName(*c.User); err != nil {
		return "", err
	}
	password, err := c.password(ctx)
	switch {
	case err != nil:
		return "", err
	case password == "":
		return "", errors.New("the password is empty")
	case len(password) > math.MaxUint16:
		return "", errors.New("the password is longer than the 65,535 bytes that MQTT allows")
	case c.Batch && strings.ContainsRune(password, utf8.RuneError): // kong has already replaced the invalid bytes
		return "", errors.New("the password is not UTF-8; give it on standard input")
	}
	return c.cost().Hash([]byte(password))
}

func (c *Passwd) password(ctx context.Context) (string, error) {
	if c.Batch {
		return *c.Password, nil
	}
	read, stdin := pipedPassword, int(os.Stdin.Fd())
	if state, err := term.GetState(stdin); err == nil {
		read = promptedPassword
		defer func() { _ = term.Restore(stdin, state) }() // after an interrupt, the echo would stay off
	}
	var (
		password string
		done     = make(chan error, 1)
	)
	go func() {
		var err error
		password, err = read(os.Stdin)
		done <- err
	}()
	select {
	case err := <-done:
		return password, err
	case <-ctx.Done():
		return "", cli.ErrInterrupted
	}
}

func promptedPassword(terminal *os.File) (string, error) {
	var typed [2]string
	for i, prompt := range []string{"Password: ", "The same again: "} {
		fmt.Fprint(os.Stderr, prompt)
		password, err := term.ReadPassword(int(terminal.Fd()))
		fmt.Fprintln(os.Stderr)
		if err != nil {
			return "", fmt.Errorf("cannot read the password: %w", err)
		}
		typed[i] = string(password)
	}
	if typed[0] != typed[1] {
		return "", errors.New("the two passwords differ")
	}
	return typed[0], nil
}

// pipedPassword takes one line, or the same line twice, as scripts give it to mosquitto_passwd.
func pipedPassword(input *os.File) (string, error) {
	raw, err := io.ReadAll(io.LimitReader(input, 1<<20))
	if err != nil {
		return "", fmt.Errorf("cannot read the password: %w", err)
	}
	text := strings.TrimRight(strings.ReplaceAll(textfile.DecodeBytes(raw), "\r\n", "\n"), "\r\n")
	password, again, twice := strings.Cut(text, "\n")
	switch {
	case twice && again != password:
		return "", errors.New("standard input has several lines that differ; give only the password")
	case strings.ContainsRune(password, 0):
		return "", errors.New("the password on standard input has NUL bytes; give it as UTF-8")
	}
	return password, nil
}
