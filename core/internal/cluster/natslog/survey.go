package natslog

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/json"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
)

// Survey asks the peers who they are, before the node has touched its data folder. A server greets each caller
// with its name. If one has this node's, that is an error: this one must never pass for it, with an empty disk.
//
// A peer that leads back here, through a proxy or NAT, becomes Advertise. NATS would wait for it as for one more node.
func (config *Config) Survey() error {
	if len(config.URLs) > 0 {
		return nil
	}
	others, err := otherPeers(config)
	if err != nil {
		return err
	}
	mark := []byte("+OK " + rand.Text() + "\r\n") // which a server that calls meanwhile ignores
	defer greetWith(mark, config.Listen)()
	greetings := make([][]byte, len(others))
	var asked sync.WaitGroup
	for i, peer := range others {
		asked.Go(func() { greetings[i] = greetingOf(peer) })
	}
	asked.Wait()
	for i, line := range greetings {
		var info struct {
			Name string `json:"server_name"`
		}
		_ = json.Unmarshal(bytes.TrimPrefix(line, []byte("INFO ")), &info) // anything else has no name
		if info.Name == config.Node {
			return cluster.NameTaken(config.Node)
		}
		if !bytes.Equal(line, mark) {
			continue
		}
		config.Peers = slices.DeleteFunc(slices.Clone(config.Peers), func(peer string) bool { return peer == others[i] })
		if config.Advertise == "" {
			config.Advertise = others[i]
		}
	}
	return nil
}

// greetWith answers callers until stop. An address that cannot be had is for the server to report.
func greetWith(line []byte, address string) (stop func()) {
	ln, err := net.Listen("tcp", address)
	if err != nil {
		return func() {}
	}
	var running sync.WaitGroup
	running.Go(func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			_, _ = conn.Write(line)
			_ = conn.Close()
		}
	})
	return func() {
		_ = ln.Close()
		running.Wait()
	}
}

func greetingOf(peer string) []byte {
	conn, err := (&net.Dialer{Timeout: time.Second}).Dial("tcp", peer)
	if err != nil {
		return nil
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	line, _ := bufio.NewReaderSize(conn, 16<<10).ReadSlice('\n')
	return line
}
