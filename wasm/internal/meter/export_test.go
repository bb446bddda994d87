package meter

// Plain returns the original module, less its custom sections.
func (m *Module) Plain() []byte { return m.plain }
