package meter

import "slices"

const (
	typeI32       = 0x7F
	typeI64       = 0x7E
	typeV128      = 0x7B
	typeFuncRef   = 0x70
	typeExternRef = 0x6F
	typeFunction  = 0x60
	typeNone      = 0x40
)

const (
	opUnreachable  = 0x00
	opNop          = 0x01
	opBlock        = 0x02
	opLoop         = 0x03
	opIf           = 0x04
	opElse         = 0x05
	opEnd          = 0x0B
	opBr           = 0x0C
	opBrIf         = 0x0D
	opBrTable      = 0x0E
	opReturn       = 0x0F
	opCall         = 0x10
	opCallIndirect = 0x11
	opDrop         = 0x1A
	opSelect       = 0x1B
	opSelectTyped  = 0x1C
	opLocalGet     = 0x20
	opLocalSet     = 0x21
	opLocalTee     = 0x22
	opGlobalGet    = 0x23
	opGlobalSet    = 0x24
	opTableGet     = 0x25
	opTableSet     = 0x26
	opI32Load      = 0x28
	opI64Store32   = 0x3E
	opMemorySize   = 0x3F
	opMemoryGrow   = 0x40
	opI32Const     = 0x41
	opI64Const     = 0x42
	opF32Const     = 0x43
	opF64Const     = 0x44
	opI32Eqz       = 0x45
	opI64LtS       = 0x53
	opI64Add       = 0x7C
	opI64Sub       = 0x7D
	opI64Or        = 0x84
	opI64ShrU      = 0x88
	opI64ExtendS   = 0xAC
	opI64ExtendU   = 0xAD
	opI64Extend32  = 0xC4
	opRefNull      = 0xD0
	opRefIsNull    = 0xD1
	opRefFunc      = 0xD2
	opMisc         = 0xFC
	opVector       = 0xFD
)

// These are the costs of instructions, in units of about one simple instruction.
const (
	costBranchTable = 4
	costCall        = 8
	costDivide      = 12
	costBulk        = 24
	costGrow        = 200 // wazero has to leave native code to grow a memory or a table
)

// instruction is one decoded instruction.
type instruction struct {
	code []byte // the instruction's original bytes, with its operands
	// index is the label of br and br_if, the function of call and ref.func, or the index of a local.
	index uint32
	// values counts the parameters and results of a call, or of a block whose type is an index.
	values uint16
	cost   uint8
	op     byte
	// bulk marks an instruction whose last operand is a length. It costs length >> shift more.
	bulk  bool
	shift uint8
}

// instruction decodes any instruction of WebAssembly 2.0. It refuses all others, because it could
// not tell where the operands of an unknown instruction end.
func (w *rewriter) instruction(r *reader, locals uint32) instruction {
	mark := r.rest
	in := instruction{op: r.byte(), cost: 1}
	switch op := in.op; {
	case op <= opCallIndirect:
		w.control(r, &in)
	case op >= opLocalGet && op <= opLocalTee:
		in.index = r.index("local", locals)
	case op == opGlobalGet, op == opGlobalSet:
		r.index("global", w.globals)
	case op >= opI32Load && op <= opI64Store32:
		memoryOperand(r)
	case op >= opI32Eqz && op <= opI64Extend32:
		if slices.Contains(divisions, op) {
			in.cost = costDivide
		}
	default:
		w.other(r, &in)
	}
	in.code = r.since(mark)
	return in
}

// divisions are the scalar div, rem and sqrt instructions.
var divisions = []byte{0x6D, 0x6E, 0x6F, 0x70, 0x7F, 0x80, 0x81, 0x82, 0x91, 0x95, 0x9F, 0xA3}

func (w *rewriter) control(r *reader, in *instruction) {
	switch in.op {
	case opUnreachable, opReturn:
	case opNop, opElse, opEnd:
		in.cost = 0
	case opBlock, opLoop:
		in.cost, in.values = 0, w.blockType(r)
	case opIf:
		in.values = w.blockType(r)
	case opBr, opBrIf:
		in.index = r.u32()
	case opBrTable:
		in.cost = costBranchTable
		for range r.count() + 1 {
			r.u32()
		}
	case opCall:
		in.cost, in.index = costCall, r.index("function", w.functionCount())
		if r.err == nil {
			in.values = w.types[w.functions[in.index]].values()
		}
	case opCallIndirect:
		in.cost, in.values = 2*costCall, w.typeIndex(r).values()
		r.u32()
	default:
		r.fail(unsupported("the instruction %#02x", in.op))
	}
}

func (w *rewriter) blockType(r *reader) (values uint16) {
	switch {
	case len(r.rest) > 0 && r.rest[0] == typeNone:
		r.byte()
	case len(r.rest) > 0 && r.rest[0]&0xC0 == 0x40: // a negative number of one byte
		r.valueType()
	default:
		return w.typeIndex(r).values()
	}
	return 0
}

func (w *rewriter) typeIndex(r *reader) signature {
	t := r.index("type", uint32(len(w.types)))
	if r.err == nil {
		return w.types[t]
	}
	return signature{}
}

func (w *rewriter) other(r *reader, in *instruction) {
	switch in.op {
	case opDrop, opSelect, opRefIsNull:
	case opSelectTyped:
		if len(r.valueTypes()) != 1 {
			r.fail(errShort)
		}
	case opTableGet, opTableSet:
		r.u32()
	case opMemorySize:
		memoryIndex(r)
	case opMemoryGrow:
		in.cost = costGrow
		memoryIndex(r)
	case opI32Const:
		r.skipSigned(5)
	case opI64Const:
		r.skipSigned(10)
	case opF32Const:
		r.take(4)
	case opF64Const:
		r.take(8)
	case opRefNull:
		r.valueType()
	case opRefFunc:
		in.index = r.index("function", w.functionCount())
	case opMisc:
		misc(r, in)
	case opVector:
		in.cost = 2
		vectorOperands(r)
	default:
		r.fail(unsupported("the instruction %#02x", in.op))
	}
}

func memoryIndex(r *reader) {
	if r.byte() != 0 {
		r.fail(unsupported("a second memory"))
	}
}

func memoryOperand(r *reader) {
	if alignment := r.u32(); alignment >= 0x40 {
		r.fail(unsupported("a second memory"))
	}
	r.u32()
}

func misc(r *reader, in *instruction) {
	const perByte, perElement = 1, 0
	switch op := r.u32(); op {
	case 0, 1, 2, 3, 4, 5, 6, 7: // trunc_sat
	case 8: // memory.init
		r.u32()
		memoryIndex(r)
		in.cost, in.bulk, in.shift = costBulk, true, perByte
	case 10: // memory.copy
		memoryIndex(r)
		fallthrough
	case 11: // memory.fill
		memoryIndex(r)
		in.cost, in.bulk, in.shift = costBulk, true, perByte
	case 9, 13, 16: // data.drop, elem.drop, table.size
		r.u32()
	case 12, 14: // table.init, table.copy
		r.u32()
		fallthrough
	case 17: // table.fill
		r.u32()
		in.cost, in.bulk, in.shift = costBulk, true, perElement
	case 15: // table.grow; the table's maximum size limits the total growth
		r.u32()
		in.cost = costGrow
	default:
		r.fail(unsupported("the instruction 0xfc %d", op))
	}
}

// vectorGaps are the numbers below 256 that SIMD leaves unassigned.
var vectorGaps = []uint32{154, 162, 165, 166, 175, 176, 178, 179, 180, 187, 194, 197, 198, 207, 208, 210, 211, 212, 226, 238}

func vectorOperands(r *reader) {
	mark := r.rest
	switch op := r.u32(); {
	case op > 255 || slices.Contains(vectorGaps, op):
		r.fail(unsupported("the instruction 0xfd %d", op))
	case len(r.since(mark)) > 1+int(op>>7):
		// wazero reads this number as one byte, and so would decode different instructions than the
		// rewriter does.
		r.failf("it pads the number of the instruction 0xfd %d, which is not supported", op)
	case op <= 11, op == 92, op == 93: // loads and the store
		memoryOperand(r)
	case op == 12, op == 13: // const, shuffle
		r.take(16)
	case op >= 21 && op <= 34: // extract_lane, replace_lane
		r.byte()
	case op >= 84 && op <= 91: // load_lane, store_lane
		memoryOperand(r)
		r.byte()
	}
}
