package core

import "github.com/weirmq/weir/core/internal/broker"

// Engine lets the tests make an operator's requests without an admin port.
func (b *Broker) Engine() *broker.Broker { return b.engine }
