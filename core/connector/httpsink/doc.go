// Package httpsink is a sink that POSTs each message to a URL at least once, in order.
//
// The body of a request is a batch of messages as JSON lines (application/x-ndjson):
//
//	{"id":"7","time":"2027-01-02T03:04:05Z","topic":"a/b","client_id":"dev","qos":1,"retain":false,"payload":"21.5"}
//
// The id is a string, since it can exceed 2^53, and is the same each time that a message is sent. A payload that is not
// UTF-8 is in payload_base64 instead. A message with MQTT 5 properties also has the field properties.
//
// Any status of 2xx acknowledges the whole batch. 400, 413 and 422 are a [connector.Refusal]. Every other result is
// an outage, and for 429 and 503 the sink passes Retry-After on as a [connector.Busy]. A redirect is never followed.
package httpsink
