package mqtt_test

import (
	"fmt"
	"log"

	"github.com/weirmq/weir/core/mqtt"
)

func Example() {
	sent := mqtt.Publish{
		Topic: []byte("site/17/temp"), Payload: []byte("21.5"), QoS: 1, ID: 1,
		Properties: mqtt.Properties{}.AddInt(mqtt.MessageExpiry, 60),
	}
	packet := sent.Append(nil, mqtt.V5)

	header, err := mqtt.ParseHeader(packet)
	if err != nil {
		log.Fatal(err)
	}
	var got mqtt.Publish
	if err := got.Decode(mqtt.V5, header, packet); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%v %s %s, expires in %d s\n", header.Type, got.Topic, got.Payload, got.Properties.Int(mqtt.MessageExpiry, 0))
	// Output: PUBLISH site/17/temp 21.5, expires in 60 s
}
