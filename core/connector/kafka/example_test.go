package kafka_test

import (
	"crypto/tls"
	"fmt"
	"log"

	"github.com/weirmq/weir/core/connector/kafka"
)

func Example() {
	sink, err := kafka.New(kafka.Config{
		URL:      "kafka://kafka-1.example:9093,kafka-2.example:9093/telemetry",
		TLS:      &tls.Config{},
		SASL:     "scram-sha-512",
		Username: "weir",
		Password: "secret",
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sink.Describe())
	// Output: kafka kafka://kafka-1.example:9093,kafka-2.example:9093/telemetry
}
