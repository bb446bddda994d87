package pwfile

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/argon2"
)

// Scheme is a hash algorithm. Its value is the name between the first two dollar signs of a hash.
type Scheme string

// The schemes.
const (
	SHA512   Scheme = "6"
	PBKDF2   Scheme = "7"
	Argon2id Scheme = "argon2id"
)

// Above these limits, one login would take many seconds, or all the machine's memory.
const (
	MaxIterations = 10_000_000
	maxMemory     = 1 << 20 // KiB
	maxWork       = 4 << 20 // KiB times passes
	maxLanes      = 255
)

// Cost holds the parameters that determine how long hashing takes.
type Cost struct {
	Scheme     Scheme
	Iterations int
	// Memory, in KiB, and Lanes are for Argon2id.
	Memory, Lanes int
}

// DefaultArgon2id is the cost in the source of Mosquitto 2.1, which is released without support for Argon2id.
var DefaultArgon2id = Cost{Scheme: Argon2id, Iterations: 1, Memory: 47104, Lanes: 1}

// Hash is a hashed password.
type Hash struct {
	Cost
	salt, sum []byte
}

// Hash hashes a password with a new salt, and returns the hash in the format of a password file.
func (c Cost) Hash(password []byte) (string, error) {
	saltSize := 12 // the only size that Mosquitto 2.0 reads
	if c.Scheme == Argon2id {
		saltSize = 16
	}
	salt := make([]byte, saltSize)
	rand.Read(salt)
	sum, err := c.sum(password, salt, sha512.Size)
	padded, raw := base64.StdEncoding.EncodeToString, base64.RawStdEncoding.EncodeToString
	switch {
	case err != nil:
		return "", err
	case c.Scheme == SHA512:
		return fmt.Sprintf("$6$%s$%s", padded(salt), padded(sum)), nil
	case c.Scheme == PBKDF2:
		return fmt.Sprintf("$7$%d$%s$%s", c.Iterations, padded(salt), padded(sum)), nil
	default:
		return fmt.Sprintf("$argon2id$v=19$"+argon2Cost+"$%s$%s", c.Memory, c.Iterations, c.Lanes, raw(salt), raw(sum)), nil
	}
}

func (c Cost) sum(password, salt []byte, size int) ([]byte, error) {
	switch c.Scheme {
	case SHA512:
		sum := sha512.Sum512(slices.Concat(password, salt))
		return sum[:], nil
	case PBKDF2:
		return pbkdf2.Key(sha512.New, string(password), salt, c.Iterations, size)
	default:
		return argon2.IDKey(password, salt, uint32(c.Iterations), uint32(c.Memory), uint8(c.Lanes), uint32(size)), nil
	}
}

// Matches reports whether password matches the hash. The time that it takes does not depend on the result.
func (h *Hash) Matches(password []byte) (bool, error) {
	sum, err := h.Cost.sum(password, h.salt, len(h.sum))
	return subtle.ConstantTimeCompare(sum, h.sum) == 1, err
}

const (
	argon2Cost = "m=%d,t=%d,p=%d"
	setAgain   = "; set the password again with weir passwd"
)

// These errors do not quote the text, which may be a password.
var (
	errPlain   = errors.New("the password is not hashed; weir passwd -U FILE hashes all plain-text passwords")
	errForeign = errors.New("the hash is not of the kind $6$, $7$ or $argon2id$" + setAgain)
	errDamaged = errors.New("the hash is cut short or damaged, or is from crypt(3) and not from mosquitto_passwd" + setAgain)
)

// foreign matches the hashes of crypt(3), htpasswd and LDAP.
var foreign = regexp.MustCompile(`^(\$[a-z0-9-]+\$.{16}|\{[A-Z0-9-]+\}.{16})`)

// ParseHash parses a hash in the format of a password file.
func ParseHash(text string) (h Hash, err error) {
	fields := strings.Split(text, "$")
	if len(fields) > 2 && fields[0] == "" {
		h.Scheme, fields = Scheme(fields[1]), fields[2:]
	}
	switch {
	case h.Scheme == SHA512 && len(fields) == 2:
	case h.Scheme == PBKDF2 && len(fields) == 3:
		if h.Iterations, err = strconv.Atoi(fields[0]); err != nil || h.Iterations < 1 || h.Iterations > MaxIterations {
			return h, errors.New("the hash's number of iterations is not from 1 to 10,000,000" + setAgain)
		}
	case h.Scheme == Argon2id && len(fields) == 4:
		if err := h.parseArgon2(fields[0], fields[1]); err != nil {
			return h, err
		}
	case h.Scheme == SHA512, h.Scheme == PBKDF2, h.Scheme == Argon2id:
		return h, errDamaged
	case foreign.MatchString(text):
		return h, errForeign
	default:
		return h, errPlain
	}
	h.salt, h.sum = decode(fields[len(fields)-2]), decode(fields[len(fields)-1])
	if len(h.salt) < 8 || len(h.sum) < 16 || len(h.sum) > 1024 || h.Scheme != Argon2id && len(h.sum) != sha512.Size {
		return h, errDamaged
	}
	return h, nil
}

func (c *Cost) parseArgon2(version, cost string) error {
	_, err := fmt.Sscanf(cost+"\n", argon2Cost+"\n", &c.Memory, &c.Iterations, &c.Lanes)
	switch {
	case version != "v=19":
		return errors.New("the hash is not of Argon2 version 19" + setAgain)
	case err != nil, c.Iterations < 1, c.Lanes < 1, c.Memory/8 < c.Lanes:
		return errDamaged
	case c.Memory > maxMemory, c.Iterations > maxWork/c.Memory, c.Lanes > maxLanes:
		return errors.New("the hash costs too much: the limits are 1 GiB, 4 GiB over all passes, and 255 lanes" + setAgain)
	}
	return nil
}

// decode decodes base64, and returns nil if text is not valid.
func decode(text string) []byte {
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return nil
	}
	return b
}
