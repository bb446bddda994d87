// Package bridgemark has the user property with which a bridge of Weir announces itself in an MQTT 5 CONNECT. Weir
// answers with the same property in the CONNACK, and other brokers ignore it.
package bridgemark

import "github.com/weirmq/weir/core/mqtt"

const name, value = "weir-bridge", "1"

// Add appends the property.
func Add(props mqtt.Properties) mqtt.Properties { return props.AddUser(name, value) }

// In reports whether props has the property.
func In(props mqtt.Properties) bool {
	for p := range props.All() {
		if p.ID == mqtt.UserProperty && string(p.Name) == name {
			return true
		}
	}
	return false
}
