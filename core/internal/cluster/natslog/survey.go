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

// Survey asks the peers for their names, before the node has touched its data folder. A NATS server sends its name to
// everyone who connects. If a peer has this node's name, Survey returns an error, because a node with an empty disk
// must never be mistaken for an existing one.
//
// If a peer's address leads back to this node, through a proxy or NAT, Survey moves it from Peers to Advertise. NATS
// would otherwise count it as one more node, and wait for it.
func (config *Config) Survey() error {
	if len(config.URLs) > 0 {
		return nil
	}
	others, err := otherPeers(config)
	if err != nil {
		return err
	}
	// The node recognizes its own address by this greeting. A NATS server that connects meanwhile ignores "+OK".
	ownGreeting := []byte("+OK " + rand.Text() + "\r\n")
	defer greetWith(ownGreeting, config.Listen)()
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
		_ = json.Unmarshal(bytes.TrimPrefix(line, []byte("INFO ")), &info) // a line that is not INFO leaves the name empty
		if info.Name == config.Node {
			return cluster.NameTaken(config.Node)
		}
		if !bytes.Equal(line, ownGreeting) {
			continue
		}
		config.Peers = slices.DeleteFunc(slices.Clone(config.Peers), func(peer string) bool { return peer == others[i] })
		if config.Advertise == "" {
			config.Advertise = others[i]
		}
	}
	return nil
}

// greetWith sends line to everyone who connects to address, until stop is called. If the address cannot be bound, it
// does nothing: the NATS server will report that error.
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
