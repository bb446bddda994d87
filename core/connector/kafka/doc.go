// Package kafka is a sink that produces each message to a Kafka topic at least once.
//
// The producer is idempotent and waits for all in-sync replicas (acks=all). The key of a record is the MQTT topic, so
// the messages of one topic go to one partition, in order. The value is the payload. An empty payload is an empty value
// and never a null one, which would be a tombstone in a compacted topic. The timestamp is when the broker accepted
// the message.
//
// Every record has the headers id, time, client_id, qos and retain. The MQTT 5 properties add payload_format,
// content_type, response_topic, correlation_data and expiry, and user.NAME for each user property.
//
// A record that Kafka finds too large or invalid is a [connector.Refusal]. Every other error is an outage.
package kafka
