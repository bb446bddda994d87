package proxy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/weirmq/weir/netio/internal/layer"
)

const (
	signature1 = "PROXY "
	signature2 = "\r\n\r\n\x00\r\nQUIT\n"
	// maxLine is the size of the longest version 1 header. The addresses of a version 2 header also
	// lie within that many bytes.
	maxLine = 107
)

// parse parses the header at the start of p. size is the header's length, or 0 if more bytes are
// needed. size may exceed len(p) if the rest of the header can be skipped. client is the zero value
// if the header has no address.
func parse(p []byte) (client netip.AddrPort, size int, err error) {
	agrees := func(signature string) bool {
		n := min(len(p), len(signature))
		return string(p[:n]) == signature[:n]
	}
	switch {
	case agrees(signature1):
		return parseLine(p)
	case agrees(signature2):
		return parseBinary(p)
	}
	switch what, sure := layer.Identify(p); {
	case what == layer.PROXY:
		err = errors.New("the signature of the version 2 header is wrong")
	case sure:
		err = fmt.Errorf("a trusted proxy sent %s instead of a header: turn the PROXY protocol on there, or take its address out of proxy_from", what)
	}
	return client, 0, err
}

func parseLine(p []byte) (client netip.AddrPort, size int, err error) {
	end := bytes.IndexByte(p[:min(len(p), maxLine)], '\n')
	switch {
	case end < 0 && len(p) < maxLine:
		return client, 0, nil
	case end < 0 || p[end-1] != '\r':
		return client, 0, fmt.Errorf("the version 1 header does not end with CRLF within %d bytes", maxLine)
	}
	fields := strings.Split(string(p[len(signature1):end-1]), " ")
	if fields[0] == "UNKNOWN" {
		return client, end + 1, nil
	}
	if len(fields) == 5 {
		source, fromOK := endpoint(fields[1], fields[3])
		_, toOK := endpoint(fields[2], fields[4])
		if ip := source.Addr(); fromOK && toOK && (fields[0] == "TCP4" && ip.Is4() || fields[0] == "TCP6" && ip.Is6()) {
			return netip.AddrPortFrom(ip.Unmap(), source.Port()), end + 1, nil
		}
	}
	return client, 0, fmt.Errorf("the version 1 header %q is malformed", p[:end-1])
}

func endpoint(address, port string) (netip.AddrPort, bool) {
	ip, ipErr := netip.ParseAddr(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	return netip.AddrPortFrom(ip, uint16(number)), ipErr == nil && portErr == nil && ip.Zone() == ""
}

// The fields of a version 2 header.
const (
	fixedSize                 = 16
	local, proxied            = 0x20, 0x21 // version and command
	inet, inet6, lastFamily   = 1, 2, 3
	stream, lastTransportKind = 1, 2
)

func parseBinary(p []byte) (client netip.AddrPort, size int, err error) {
	if len(p) < fixedSize {
		return client, 0, nil
	}
	command, family, transport := p[12], p[13]>>4, p[13]&15
	size = fixedSize + int(binary.BigEndian.Uint16(p[14:]))
	switch {
	case command == local:
		return client, size, nil
	case command != proxied:
		return client, 0, fmt.Errorf("the binary header has version %d and command %d, which are unknown", command>>4, command&15)
	case family > lastFamily || transport > lastTransportKind:
		return client, 0, fmt.Errorf("the version 2 header has the unknown address family or transport %#02x", p[13])
	case transport != stream || family != inet && family != inet6:
		return client, size, nil
	}
	width := 4
	if family == inet6 {
		width = 16
	}
	ports := fixedSize + 2*width
	switch {
	case size < ports+4:
		return client, 0, errors.New("the version 2 header is too short for its addresses")
	case len(p) < ports+4:
		return client, 0, nil
	}
	ip, _ := netip.AddrFromSlice(p[fixedSize : fixedSize+width])
	return netip.AddrPortFrom(ip.Unmap(), binary.BigEndian.Uint16(p[ports:])), size, nil
}
