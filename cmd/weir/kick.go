package main

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"os"
)

type kickCommand struct {
	ID            string      `arg:"" help:"The client id."`
	DeleteSession bool        `help:"Also delete its session, with its subscriptions and queued messages. The client may be offline."`
	Output        outputFlag  `embed:""`
	Broker        remoteFlags `embed:"" group:"Finding the broker"`
}

func (c *kickCommand) Run(ctx context.Context) error {
	if c.ID == "" {
		return errors.New("the client id is empty; weir clients lists them")
	}
	r, err := c.Broker.connect()
	if err != nil {
		return err
	}
	method, route, text := http.MethodPost, "client/kick", "disconnected "
	if c.DeleteSession {
		method, route, text = http.MethodDelete, "client", "deleted the session of "
	}
	if err := r.call(ctx, method, route, url.Values{"id": {c.ID}}, nil); err != nil {
		return err
	}
	return c.Output.print(os.Stdout, struct {
		ID             string `json:"id"`
		SessionDeleted bool   `json:"session_deleted"`
	}{c.ID, c.DeleteSession}, text+nameText(c.ID)+"\n")
}
