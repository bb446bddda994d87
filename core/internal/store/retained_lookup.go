package store

// HasRetained reports whether a topic has a retained message, as of the last commit. It reads the disk.
func (s *Store) HasRetained(topic []byte) (bool, error) {
	return get(s.db, textKey(nil, retainedSpace, topic), func(d *decoder) { d.retainedValue() })
}
