package tlsfiles

import (
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/weirmq/weir/internal/textfile"
)

const (
	maxFileMiB = 64
	begin      = "-----BEGIN "
)

// readBlocks returns a file's PEM blocks, at least one. A file in DER is one block of type derType. If a
// block is damaged, readBlocks returns the other blocks together with the error.
func readBlocks(what, path, derType string) (blocks []*pem.Block, err error) {
	raw, err := readFile(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", what, path, err)
	}
	text := textfile.DecodeBytes(raw)
	// Each block is decoded separately, because package pem would silently skip a damaged block.
	for n, part := range strings.Split(text, begin)[1:] {
		lines := strings.FieldsFunc(begin+part, func(r rune) bool { return r == '\n' || r == '\r' })
		for i := range lines {
			lines[i] = textfile.Trim(lines[i])
		}
		if block, _ := pem.Decode([]byte(strings.Join(lines, "\n"))); block != nil {
			blocks = append(blocks, block)
		} else if err == nil {
			err = fmt.Errorf("%s %s: PEM block %d is damaged or cut short", what, path, n+1)
		}
	}
	if len(blocks) > 0 || err != nil {
		return blocks, err
	}
	var der asn1.RawValue
	if rest, err := asn1.Unmarshal(raw, &der); err != nil || len(rest) > 0 || der.Tag != asn1.TagSequence {
		return nil, fmt.Errorf("%s %s is not PEM: it has no line that begins with %s", what, path, strings.TrimSpace(begin))
	}
	if len(der.Bytes) > 3 && string(der.Bytes[:3]) == "\x02\x01\x03" { // version 3, which begins a PKCS #12 file
		return nil, fmt.Errorf("%s %s is PKCS #12; convert it with: openssl pkcs12 -nodes -in FILE -out FILE.pem", what, path)
	}
	return []*pem.Block{{Type: derType, Bytes: raw}}, nil
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileMiB<<20+1))
	if len(raw) > maxFileMiB<<20 {
		return nil, fmt.Errorf("it is over %d MiB, which is too large", maxFileMiB)
	}
	return raw, err
}

func describe(blocks []*pem.Block) string { return fmt.Sprintf("a %.40q block", blocks[0].Type) }
