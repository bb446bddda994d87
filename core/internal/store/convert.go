package store

// convertReplica turns a cluster node's replica into a single broker's store. It merges the partitions of each group
// into one queue, and deletes the cluster's rows. Nothing else may be using the store.
func (s *Store) convertReplica() error {
	if err := s.loadState(); err != nil {
		return err
	}
	var found groupList
	if err := s.Restore(&found); err != nil {
		return err
	}
	b, first := s.newBatch(nil), map[string]QueueID{}
	defer b.writes.Close()
	for _, g := range found {
		if first[g.Filter] == 0 {
			first[g.Filter] = g.Queue
		} else if err := s.merge(b, g.Queue, first[g.Filter]); err != nil {
			return err
		}
	}
	return s.deleteAll([]byte{clusterSpace}, []byte{clusterSpace + 1}, congestionLimit)
}

// merge appends the messages of one queue to another, and deletes the first.
func (s *Store) merge(b *batch, from, into QueueID) error {
	for next, last := uint64(1), s.state.queues[from].Tail; next <= last; {
		entries, rest, err := s.ReadQueue(from, next, last, congestionLimit)
		if err != nil {
			return err
		}
		for _, e := range entries {
			b.apply(&Publish{Message: e.Message, Targets: []Target{{Queue: into}}})
		}
		if _, err := b.commit(); err != nil {
			return err
		}
		next = rest
	}
	b.apply(DeleteQueue{Queue: from})
	_, err := b.commit()
	return err
}

// groupList is a Restorer that collects the groups.
type groupList []Group

func (l *groupList) RestoreGroup(g Group, _ Position) { *l = append(*l, g) }
func (*groupList) RestoreSession(*StoredSession)      {}
func (*groupList) RestoreWill(Will)                   {}
