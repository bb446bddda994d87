// Package wire implements the gRPC protocol between Weir and a process plugin. It is exported only
// because package guest and the broker share it. A plugin's author does not need it, and its Go API
// may change in any release. The protocol itself, sdk/proto/plugin.proto, is stable.
//
// The protobuf messages that are sent for every MQTT message are encoded and decoded without the
// generated code, directly from and to the types of package hook, because the generated code would
// take most of the time. The tests check that both agree.
package wire

//go:generate protoc -I ../../proto --go_out=. --go_opt=paths=source_relative,Mplugin.proto=./;wire --go-grpc_out=. --go-grpc_opt=paths=source_relative,Mplugin.proto=./;wire plugin.proto

import "github.com/hashicorp/go-plugin"

// Handshake is the go-plugin handshake by which the broker and a plugin recognize each other.
var Handshake = plugin.HandshakeConfig{ProtocolVersion: 1, MagicCookieKey: "WEIR_PLUGIN", MagicCookieValue: "process"}
