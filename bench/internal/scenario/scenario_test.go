package scenario

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for spec, want := range map[string]string{
		"pairs0":  "50 pairs, MQTT 3.1.1, QoS 0, 64 bytes, window 512, batch 128",
		"pairs1":  "50 pairs, MQTT 3.1.1, QoS 1, 64 bytes, window 64, batch 16",
		"durable": "50 pairs, MQTT 3.1.1, QoS 1, 64 bytes, persistent, window 64, batch 16",
		"fanout":  "1 publisher to 1000 subscribers, MQTT 3.1.1, QoS 0, 64 bytes, window 64, batch 16",
		"fanin":   "1000 publishers to 1 subscriber on site/+/temp, MQTT 3.1.1, QoS 0, 64 bytes, window 4, batch 1",
		"sparse":  "5000 pairs, MQTT 3.1.1, QoS 1, 64 bytes, 10000 messages/s",

		"workers":   "50 publishers to 4 subscribers on $share/g/site/+/temp, MQTT 3.1.1, QoS 1, 64 bytes, persistent, window 64, batch 16",
		"ingest":    "5000 publishers to 4 subscribers on $share/g/site/+/temp, MQTT 3.1.1, QoS 1, 64 bytes, persistent, 20000 messages/s",
		"fleet":     "5000 pairs, MQTT 3.1.1, QoS 1, 64 bytes, persistent, 10000 messages/s",
		"trickle":   "1000 pairs, MQTT 3.1.1, QoS 1, 64 bytes, persistent, 1000 messages/s",
		"broadcast": "1 publisher to 5000 subscribers, MQTT 3.1.1, QoS 1, 64 bytes, persistent, window 4, batch 1",
		"state":     "50 pairs, MQTT 3.1.1, QoS 0, 64 bytes, retained, window 64, batch 16",
		"pingpong":  "1 pair, MQTT 3.1.1, QoS 1, 64 bytes, window 1, batch 1",

		"idle,tls":           "10000 idle clients with a subscription, MQTT 3.1.1 over TLS, QoS 0, 64 bytes",
		"idle,tls=false":     "19000 idle clients with a subscription, MQTT 3.1.1, QoS 0, 64 bytes",
		"idle,tls,clients=7": "7 idle clients with a subscription, MQTT 3.1.1 over TLS, QoS 0, 64 bytes",
		"pairs1,retain":      "64 bytes, retained, window 64, batch 16",

		"omb-fanin-large":         "50000 publishers to 500 subscribers on $share/benchmark/test/#, MQTT 5, QoS 1, 16 bytes, 50000 messages/s",
		"omb-fanout-large":        "5 publishers to 1000 subscribers, MQTT 3.1.1, QoS 1, 16 bytes, 250 messages/s",
		"omb-connect-small":       "10000 clients, MQTT 3.1.1, 100 connections/s",
		"omb-p2p-small,clients=7": "7 pairs, MQTT 3.1.1, QoS 1, 16 bytes, 7 messages/s",

		"pairs0,payload=4KiB":             "4096 bytes, window 128, batch 32",
		"pairs0,payload=256KiB":           "window 2, batch 1",
		"pairs0,payload=256KiB,window=40": "window 40, batch 10",
		"pairs0,payload=256KiB,batch=8":   "window 8, batch 8",
		"fanout,payload=4KiB":             "window 16, batch 4",
		"fanin,payload=4KiB":              "window 1, batch 1",
		"fanin,clients=19000":             "window 4, batch 1",
		"pairs0,rate=5":                   "64 bytes, 5 messages/s",
		"sparse,rate=0,subscribers=2":     "2 pairs, MQTT 3.1.1, QoS 1, 64 bytes, window 64, batch 16",
		"durable,persistent=false":        "64 bytes, window 64, batch 16",
	} {
		if s, err := Parse(spec, ""); err != nil || !strings.HasSuffix(s.String(), want) {
			t.Errorf("%s: %v, %v", spec, s, err)
		}
	}
	if s, err := Parse("custom,qos=2", "qos=1,payload=5"); err != nil || s.QoS != 2 || s.Payload != 5 {
		t.Errorf("%v, %v", s, err)
	}
}

func TestParseRefuses(t *testing.T) {
	for spec, want := range map[string]string{
		"pairs0,speed=1":                             `no parameter "speed"`,
		"pairs0,qos":                                 "choose one of: 0, 1, 2",
		"pairs0,rate=NaN":                            "a number a second",
		"pairs0,payload=1GB":                         "up to 255MiB",
		"pairs0,prefix=":                             "write a topic",
		"pairs0,prefix=a/#":                          "without wildcards",
		"pairs0,keepalive=1500ms":                    "whole number of seconds",
		"pairs0,window=4,batch=8":                    "does not fit",
		"pairs0,payload=200MiB,batch=2":              "more than 256 MiB",
		"pairs0,publishers=2,subscribers=3":          "as many publishers",
		"fanout,clients=2,subscribers=3":             "the same number",
		"fanout,publishers=2000":                     "takes a subscription",
		"fanin,publishers=100000,subscribers=100000": "can be checked",
		"state,payload=0":                            "retain needs a payload",
		"fleet,tls=yes":                              "choose one of: true, false",
		"idle,rate=5":                                "no meaning",
	} {
		if _, err := Parse(spec, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", spec, err)
		}
	}
}
