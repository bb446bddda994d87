package meter

// maxWeight is about 1 GiB of the compiler's memory. Running out of memory would end the broker, and
// 50 KB of code are enough for that.
const maxWeight = 1 << 23

// weight estimates wazero's memory for compiling a function. It grows with the instructions, and with
// the basic blocks times the locals that are carried from one block to another.
type weight struct {
	instructions, blocks, carried int64
	// written has, for each local, the block that last set it plus 1, or isCarried.
	written []int32
}

const isCarried = -1

// add counts an instruction, and returns the weight so far.
func (w *weight) add(in *instruction) int64 {
	w.instructions++
	switch here := int32(w.blocks + 1); in.op {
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
