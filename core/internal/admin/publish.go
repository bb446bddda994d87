package admin

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"math"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/core/internal/controlchar"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/internal/topicfilter"
)

const (
	// uploadTimeout replaces requestTimeout for the body of an authorized request.
	uploadTimeout = 2 * time.Minute
	// A body counts as large from largeUpload bytes. It is held in memory several times over while it is decoded, so only
	// maxLargeUploads of them are read at a time.
	largeUpload     = 256 << 10
	maxLargeUploads = 4
)

func (s *Server) publish(r *request) error {
	p, err := s.readMessage(r)
	if err != nil {
		return err
	}
	attrs := []slog.Attr{
		text("topic", string(p.Topic)), slog.Int("bytes", len(p.Payload)), slog.Int("qos", int(p.QoS)), slog.Bool("retain", p.Retain),
	}
	err = s.Engine.Publish(r.Context(), p)
	s.audit(r, "publish", err, attrs...)
	return r.replyEmpty(err)
}

// readMessage reads the request's body, and returns the message that the body describes.
func (s *Server) readMessage(r *request) (p *mqtt.Publish, err error) {
	if err := r.startUpload(); err != nil {
		return nil, err
	}
	// Twice the size of the largest packet is enough for any payload in base64.
	body := http.MaxBytesReader(r.w, r.Body, 2*int64(s.Limits.MaxPacketSize)+4096)
	var raw bytes.Buffer
	parse := func() (err error) {
		var m adminapi.Publish
		if err = decode(raw.Bytes(), &m); err == nil {
			p, err = s.packet(&m)
		}
		return err
	}
	if _, err := raw.ReadFrom(io.LimitReader(body, largeUpload)); err != nil {
		return nil, uploadError(err)
	}
	if raw.Len() < largeUpload {
		err = parse()
		return p, err
	}
	if err := s.uploads.Acquire(r.Context(), 1); err != nil {
		return nil, err
	}
	defer s.uploads.Release(1)
	if err := r.startUpload(); err != nil { // the wait for other uploads does not count
		return nil, err
	}
	if _, err := raw.ReadFrom(body); err != nil {
		return nil, uploadError(err)
	}
	err = adminwork.Do(r.Context(), parse)
	return p, err
}

// startUpload gives the rest of the request's body uploadTimeout to arrive.
func (r *request) startUpload() error {
	return http.NewResponseController(r.w).SetReadDeadline(time.Now().Add(uploadTimeout))
}

func uploadError(err error) error {
	if over, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return refuse(http.StatusRequestEntityTooLarge, "the body is over %d bytes, which is too large for any message", over.Limit)
	}
	return invalid("the body did not arrive: %w", err)
}

func decode(raw []byte, body any) error {
	source := textfile.DecodeBytes(raw)
	if !utf8.ValidString(source) { // the JSON decoder would silently replace invalid bytes
		return invalid(`the body is not UTF-8; send a binary payload with "encoding": "base64"`)
	}
	decoder := json.NewDecoder(strings.NewReader(source))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(body)
	switch mismatch, _ := errors.AsType[*json.UnmarshalTypeError](err); {
	case mismatch != nil && mismatch.Field != "":
		return invalid("the field %s cannot be this %.40s; /openapi.json has its type", mismatch.Field, mismatch.Value)
	case mismatch != nil, errors.Is(err, io.EOF):
		return invalid("the body must be a JSON object")
	case err != nil:
		return invalid("the body cannot be read: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	case strings.TrimSpace(source[decoder.InputOffset():]) != "":
		return invalid("the body goes on after its JSON object")
	}
	return nil
}

func (s *Server) packet(m *adminapi.Publish) (p *mqtt.Publish, err error) {
	switch err := mqtt.CheckTopic(m.Topic); {
	case err != nil:
		return nil, invalid("topic: %w", err)
	case topicfilter.Reserved(m.Topic):
		return nil, invalid("topic: only the broker publishes to $SYS")
	case strings.Count(m.Topic, "/") >= s.Limits.MaxTopicLevels:
		return nil, invalid("topic: it may have %d levels", s.Limits.MaxTopicLevels)
	case m.QoS > 2:
		return nil, invalid("qos must be 0, 1 or 2, not %d", m.QoS)
	}
	p = &mqtt.Publish{Topic: []byte(m.Topic), QoS: mqtt.QoS(m.QoS), Retain: m.Retain}
	switch m.Encoding {
	case "":
		p.Payload = []byte(m.Payload)
	case adminapi.Base64:
		if p.Payload, err = base64.StdEncoding.DecodeString(m.Payload); err != nil {
			return nil, invalid("payload: %w", err)
		}
	default:
		return nil, invalid("encoding must be %s, or left out for text, not %.40q", adminapi.Base64, m.Encoding)
	}
	if p.Properties, err = properties(m); err != nil {
		return nil, err
	}
	if found, ok := controlchar.InMessage(p.Topic, p.Properties); ok && s.Limits.RefuseControlCharacters {
		return nil, invalid(`%v, and control_characters is "refuse"`, found)
	}
	if size := p.Size(mqtt.V5); size > s.Limits.MaxPacketSize {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the message takes %d bytes; the limit is %d", size, s.Limits.MaxPacketSize)
	}
	return p, nil
}

func properties(m *adminapi.Publish) (props mqtt.Properties, err error) {
	const rule = "may have 65,535 bytes, and no U+0000"
	fits := func(s string) bool { return len(s) <= math.MaxUint16 && !strings.Contains(s, "\x00") }
	if m.Expiry != 0 {
		props = props.AddInt(mqtt.MessageExpiry, m.Expiry)
	}
	if m.ContentType != "" {
		if !fits(m.ContentType) {
			return nil, invalid("content_type %s", rule)
		}
		props = props.AddString(mqtt.ContentType, m.ContentType)
	}
	if m.ResponseTopic != "" {
		if err := mqtt.CheckTopic(m.ResponseTopic); err != nil {
			return nil, invalid("response_topic: %w", err)
		}
		props = props.AddString(mqtt.ResponseTopic, m.ResponseTopic)
	}
	for _, user := range m.UserProperties {
		if !fits(user.Name) || !fits(user.Value) {
			return nil, invalid("user_properties: a name or a value %s", rule)
		}
		props = props.AddUser(user.Name, user.Value)
	}
	return props, nil
}
