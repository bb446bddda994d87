package meter

import "math"

// Fuel is charged before the instructions that use it. At each point in a function, the rewriter
// knows the smallest prepaid credit that any path can arrive with. It inserts a charge wherever
// that credit does not cover the next instruction. So a path is charged for everything that it
// runs, and for little that it skips. That matters for Go, whose compiler turns a whole function
// into the body of one loop.
const (
	// slack is added to each charge, so that the short branches that follow need no charge of their own.
	slack = 12
	// maxLookahead is the largest number of instructions that one charge covers.
	maxLookahead = 96
	// maxUnchecked is the most fuel that a path may be charged before it must check the balance.
	maxUnchecked = 1024
)

// account is the worst case over all paths to a point in the code: the least prepaid credit, and
// the most fuel charged since the last check.
type account struct{ credit, unchecked int }

// unreachable is the account of a point that no path reaches.
var unreachable = account{credit: math.MaxInt32}

func (a *account) merge(b account) {
	a.credit, a.unchecked = min(a.credit, b.credit), max(a.unchecked, b.unchecked)
}

// label is a block that has begun and not yet ended. exit is the account after the block's end. For
// an if, skip is the account when the condition is false.
type label struct {
	loop       bool
	exit, skip account
}

// function holds the state for rewriting one function body.
type function struct {
	*rewriter
	account
	out    []byte
	labels []label
	// scratch is the index of a local that the rewriter adds.
	scratch uint32
}

// body rewrites one entry of the code section.
func (w *rewriter) body(r *reader, t signature) []byte {
	f := function{rewriter: w, labels: []label{{exit: unreachable, skip: unreachable}}}
	f.locals(r, t)
	if r.err != nil {
		return nil
	}
	code, callsGuest := f.decode(r, t)
	if r.err != nil {
		return nil
	}
	// The function calls no other guest function, so it cannot recurse, and its caller checks the balance.
	if !callsGuest {
		f.instructions(r, code)
		return f.out
	}
	// Estimate the size of the native stack frame. If the estimate is too low, wazero's own stack
	// limit still applies.
	frame := 64 + 16*int(f.scratch) + len(code)
	f.adjust(w.stack(), opI64Sub, frame)
	f.charge(code)
	f.check(true)
	f.out = append(append(f.out, opBlock), w.resultType(t)...) // every return becomes a branch to its end
	f.instructions(r, code)
	f.adjust(w.stack(), opI64Add, frame)
	return append(f.out, opEnd)
}

func (f *function) locals(r *reader, t signature) {
	groups, total := r.count(), uint64(len(t.params))
	mark := r.rest
	for range groups {
		total += uint64(r.u32())
		r.valueType()
	}
	f.allLocals += total
	if total > maxLocals || f.allLocals > maxAllLocals {
		r.failf("it has too many locals; the limits are %d a function and %d in all", maxLocals, maxAllLocals)
	}
	f.scratch = uint32(total)
	f.out = append(append(appendU32(nil, groups+1), r.since(mark)...), 1, typeI32)
}

// decode returns a function's instructions, and reports whether any of them may call a guest function.
func (f *function) decode(r *reader, t signature) (code []instruction, callsGuest bool) {
	code = f.decoded[:0]
	w, memory := weight{written: make([]int32, f.scratch)}, footprint{rewriter: f.rewriter, widest: int64(len(t.results))}
	for depth := 1; depth > 0 && r.err == nil; {
		in := f.instruction(r, f.scratch)
		switch in.op {
		case opBlock, opLoop, opIf:
			depth++
		case opEnd:
			depth--
		case opCall, opCallIndirect:
			callsGuest = callsGuest || in.op == opCallIndirect || in.index >= f.importedFunctions
		}
		code = append(code, in)
		if r.err == nil && (w.add(&in) > maxWeight || !memory.add(&in)) {
			r.failf("it would take too much memory to compile; build it with optimization, or split it")
		}
	}
	f.decoded = code
	return code, callsGuest
}

func (f *function) instructions(r *reader, code []instruction) {
	for i := range code {
		in := &code[i]
		if int(in.cost) > f.credit {
			f.charge(code[i:])
			if f.unchecked > maxUnchecked {
				f.check(false)
			}
		}
		f.credit -= int(in.cost)
		f.emit(in)
		f.follow(r, in)
		if in.op == opLoop {
			f.account = account{}
			f.charge(code[i+1:])
			f.check(false)
		}
	}
}

func (f *function) emit(in *instruction) {
	switch {
	case in.op == opCall:
		f.op(opCall, f.newIndex(in.index))
	case in.op == opRefFunc:
		f.op(opGlobalGet, f.reference(in.index))
	case in.op == opReturn:
		f.op(opBr, uint32(len(f.labels)-1))
	case in.bulk:
		f.chargeLength(in.shift)
		fallthrough
	default:
		f.out = append(f.out, in.code...)
	}
}

// follow updates the account for an instruction that changes the control flow.
func (f *function) follow(r *reader, in *instruction) {
	top := &f.labels[len(f.labels)-1]
	switch in.op {
	case opBlock, opLoop:
		f.labels = append(f.labels, label{loop: in.op == opLoop, exit: unreachable, skip: unreachable})
	case opIf:
		f.labels = append(f.labels, label{exit: unreachable, skip: f.account})
	case opElse:
		top.exit.merge(f.account)
		f.account, top.skip = top.skip, unreachable
	case opEnd:
		f.merge(top.exit)
		f.merge(top.skip)
		f.labels = f.labels[:len(f.labels)-1]
	case opBrIf:
		f.branch(r, in.index)
	case opBr:
		f.branch(r, in.index)
		f.account = unreachable
	case opBrTable:
		targets := reader{rest: in.code[1:]}
		for range targets.count() + 1 {
			f.branch(r, targets.u32())
		}
		f.account = unreachable
	case opReturn, opUnreachable:
		f.account = unreachable
	}
}

func (f *function) branch(r *reader, depth uint32) {
	if uint64(depth) >= uint64(len(f.labels)) {
		r.failf("there is no label %d", depth)
	} else if l := &f.labels[len(f.labels)-1-int(depth)]; !l.loop {
		l.exit.merge(f.account)
	}
}

// charge emits code that deducts the cost of the straight-line instructions at the start of code.
func (f *function) charge(code []instruction) {
	amount := slack
run:
	for i := range code[:min(len(code), maxLookahead)] {
		amount += int(code[i].cost)
		switch code[i].op {
		case opLoop, opElse, opEnd, opBr, opBrTable, opReturn, opUnreachable:
			break run
		}
	}
	f.adjust(f.fuel(), opI64Sub, amount-f.credit)
	f.credit, f.unchecked = amount, f.unchecked+amount
}

// chargeLength emits code that deducts fuel in proportion to the length on top of the operand
// stack. The length stays on the stack.
func (f *function) chargeLength(shift uint8) {
	f.op(opLocalSet, f.scratch)
	f.op(opGlobalGet, f.fuel())
	f.op(opLocalGet, f.scratch)
	f.out = append(f.out, opI64ExtendU, opI64Const, shift, opI64ShrU, opI64Sub)
	f.op(opGlobalSet, f.fuel())
	f.check(false)
	f.op(opLocalGet, f.scratch)
}

// check emits code that calls the host if the fuel is below zero. If stack is set, the code checks
// the stack counter too.
func (f *function) check(stack bool) {
	f.op(opGlobalGet, f.fuel())
	if stack {
		f.op(opGlobalGet, f.stack())
		f.out = append(f.out, opI64Or)
	}
	f.out = append(f.out, opI64Const, 0, opI64LtS, opIf, typeNone)
	f.op(opCall, f.helper())
	f.out = append(f.out, opEnd)
	f.unchecked = 0
}

func (f *function) adjust(global uint32, op byte, amount int) {
	f.op(opGlobalGet, global)
	f.out = append(appendPositive(append(f.out, opI64Const), amount), op)
	f.op(opGlobalSet, global)
}

func (f *function) op(op byte, index uint32) { f.out = appendU32(append(f.out, op), index) }
