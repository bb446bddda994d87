package meter

// maxWeight corresponds to about 1 GiB of memory in the compiler. Without a limit, 50 KB of code
// could make the broker run out of memory.
const maxWeight = 1 << 23

// weight estimates the memory that wazero needs to compile a function. The memory grows with the
// number of instructions, and with the number of basic blocks times the number of locals that are
// carried between blocks.
type weight struct {
	instructions, blocks, carried int64
	// written has an entry for each local: 1 plus the number of the block that last set the local,
	// or isCarried.
	written []int32
}

const isCarried = -1

// add counts an instruction, and returns the weight so far.
func (w *weight) add(in *instruction) int64 {
	w.instructions++
	here := int32(w.blocks + 1)
	switch in.op {
	case opLoop, opIf, opElse, opEnd, opBrIf:
		w.blocks++
	case opBrTable:
		targets := reader{rest: in.code[1:]}
		w.blocks += int64(targets.count())
	case opLocalSet, opLocalTee:
		if w.written[in.index] != isCarried {
			w.written[in.index] = here
		}
	case opLocalGet:
		if at := w.written[in.index]; at != here && at != isCarried {
			w.written[in.index] = isCarried
			w.carried++
		}
	}
	return 2*w.instructions + w.blocks*(1+w.carried)
}
