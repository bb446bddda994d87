package store

// HasRetained reports whether a topic has a retained message, as of the last commit. It reads the disk.
func (s *Store) HasRetained(topic []byte) (bool, error) {
	return get(s.db, textKey(nil, retainedSpace, topic), func(d *decoder) { d.retainedValue() })
}

// LongTopic is the length above which a retained topic may take a notable amount of memory; see LongKeyBytes.
const LongTopic = 4 << 10

// LongKeyBytes returns the memory that long retained topics take. Pebble keeps the first and the last key of each table in
// memory. That is negligible for short keys. With topics of 60 KB, it is a tenth of their total size.
func (s *Store) LongKeyBytes() (n int64, err error) {
	levels, err := s.db.SSTables()
	for _, tables := range levels {
		for i := range tables {
			for _, key := range [][]byte{tables[i].Smallest.UserKey, tables[i].Largest.UserKey} {
				if len(key) > LongTopic && (key[0] == retainedSpace || key[0] == expirySpace) {
					n += int64(len(key))
				}
			}
		}
	}
	return n, err
}
