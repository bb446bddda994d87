package meter

// These are the bytes of memory that wazero's compiler uses for each item, as measured on amd64.
const (
	bytesPerValue  = 512      // an instruction, or a value that goes into or out of a call or a block
	bytesPerGuard  = 4 << 10  // an instruction that may trap
	bytesPerBlock  = 5 << 10  // a basic block
	bytesPerBulk   = 45 << 10 // a bulk instruction, including its fuel check
	bytesPerEdge   = 80       // a value that a branch carries
	bytesPerReload = 176      // a mutable global; each is loaded again after every call
	// codePerValue is the native code for one argument or result, which remains after the function is compiled.
	codePerValue = 32

	maxFootprint = 1 << 30
)

// footprint estimates the memory that wazero needs to compile one function, based on its
// instructions. ([weight] makes an estimate based on its locals.) The size of the code alone is no
// guide: two bytes can move two thousand values, or reload every global.
type footprint struct {
	*rewriter
	bytes int64
	// widest is the largest number of values that a branch may carry.
	widest int64
}

// add counts an instruction, and reports whether the function and the module are still within maxFootprint.
func (f *footprint) add(in *instruction) bool {
	var blocks, edges, calls int64
	switch in.op {
	case opLoop:
		blocks, calls = 2, 1 // including its fuel check
	case opIf, opElse, opEnd, opBrIf:
		blocks, edges = 1, 1
	case opBr, opReturn:
		edges = 1
	case opBrTable:
		targets := reader{rest: in.code[1:]}
		blocks = int64(targets.count()) + 1
		edges = blocks
	case opCall, opCallIndirect:
		calls = 1
	}
	if in.op <= opIf {
		f.widest = max(f.widest, int64(in.values))
	}
	if in.bulk {
		f.bytes, calls = f.bytes+bytesPerBulk, 1
	} else if mayTrap(in) {
		f.bytes += bytesPerGuard
	}
	reload := f.mutableGlobals * bytesPerReload
	f.bytes += (1+int64(in.values))*bytesPerValue + blocks*bytesPerBlock + edges*f.widest*bytesPerEdge
	f.bytes += calls*reload + int64(in.cost)*reload/maxUnchecked // code without loops has fuel checks too
	f.allValues += int64(in.values) + edges*max(f.widest-1, 0)
	return f.bytes <= maxFootprint && f.allValues*codePerValue <= maxFootprint
}

func mayTrap(in *instruction) bool {
	const firstTruncation, lastTruncation = 0xA8, 0xB1
	switch op := in.op; {
	case op == opVector:
		return in.code[1] <= 11 || in.code[1] >= 84 && in.code[1] <= 93
	case op >= opTableGet && op <= opI64Store32, op >= firstTruncation && op <= lastTruncation && op != opI64ExtendS && op != opI64ExtendU:
		return true
	}
	return in.cost >= costDivide // divisions, call_indirect, memory.grow and table.grow
}
