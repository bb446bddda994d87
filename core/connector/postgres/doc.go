// Package postgres is a sink that writes each stored message to PostgreSQL exactly once.
//
// By default the sink makes this table if it is missing, and fills it with COPY:
//
//	CREATE TABLE weir_messages (
//		id bigint, time timestamptz, topic text, client_id text,
//		qos smallint, retain boolean, payload bytea, properties jsonb
//	)
//
// With [Config.SQL], the sink runs that statement for each message instead.
//
// In both forms a batch is one transaction, which also updates the sink's row in the table weir_positions. After a crash,
// that row tells the sink which messages to skip.
//
// An error that a message causes, such as a failed cast or a violated constraint, is a [connector.Refusal].
// Every other error is an outage.
package postgres
