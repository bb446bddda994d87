// Package wire is the gRPC protocol between Weir and a process plugin, in Go. It is exported only
// because package guest and the broker share it: a plugin's author has no use for it, and its Go
// API may change in any release. The protocol itself, sdk/proto/plugin.proto, is stable.
//
// What travels for every MQTT message is coded by hand, straight from and to the types of package
// hook, since the generated code alone would take most of the time. The tests hold the two together.
package wire

//go:generate protoc -I ../../proto --go_out=. --go_opt=paths=source_relative,Mplugin.proto=./;wire --go-grpc_out=. --go-grpc_opt=paths=source_relative,Mplugin.proto=./;wire plugin.proto

import "github.com/hashicorp/go-plugin"

// Handshake is how the broker and a plugin know each other.
var Handshake = plugin.HandshakeConfig{ProtocolVersion: 1, MagicCookieKey: "WEIR_PLUGIN", MagicCookieValue: "process"}
