package meter

import "math"

// A function pays in advance. At each point of its code, the rewriter knows the least credit that
// any path can arrive with, and inserts a charge where that does not cover the next instruction.
// So a path pays for at least what it runs, and for little that it skips. That matters for Go,
// whose compiler makes a whole function the body of one loop.
const (
	// slack is added to each charge, so that short branches after it need none of their own.
	slack = 12
	// maxRun is the most instructions that one charge looks ahead.
	maxRun = 96
	// maxUnchecked is how much a path may be charged before it must look at the balance.
	maxUnchecked = 1024
)

// account is what is known of all the paths to a point.
type account struct{ credit, unchecked int }

// nowhere is the account of a point that no path reaches.
var nowhere = account{credit: math.MaxInt32}

func (a *account) merge(b account) {
	a.credit, a.unchecked = min(a.credit, b.credit), max(a.unchecked, b.unchecked)
}

// label is an open block. exit is the account after its end, and skip that of an if not taken.
type label struct {
	loop       bool
	exit, skip account
}

// function is the rewriting of one body.
type function struct {
	*rewriter
	account
	out    []byte
	labels []label
	// scratch is an added local.
	scratch uint32
}

// body rewrites one entry of the code section.
func (w *rewriter) body(r *reader, t signature) []byte {
	f := function{rewriter: w, labels: []label{{exit: nowhere, skip: nowhere}}}
	if f.locals(r, t); r.err != nil {
		return nil
	}
	code, nests := f.decode(r, t)
	if r.err != nil {
		return nil
	}
	if !nests { // it cannot recurse, and its caller looks at the balance
		f.instructions(r, code)
		return f.out
	}
	// A guess at the native frame. If it is too low, wazero's own ceiling still holds.
	frame := 64 + 16*int(f.scratch) + len(code)
	f.adjust(w.stack(), opI64Sub, frame)
	f.charge(code)
	f.check(true)
	f.out = append(append(f.out, opBlock), w.resultType(t)...) // every way out leads to its end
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
	if f.allLocals += total; total > maxLocals || f.allLocals > maxAllLocals {
		r.failf("it has too many locals; the limits are %d a function and %d in all", maxLocals, maxAllLocals)
	}
	f.scratch = uint32(total)
	f.out = append(append(appendU32(nil, groups+1), r.since(mark)...), 1, typeI32)
}

// decode returns the instructions, and whether they call a function of the guest's.
func (f *function) decode(r *reader, t signature) (code []instruction, nests bool) {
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
			nests = nests || in.op == opCallIndirect || in.index >= f.importedFunctions
		}
		if code = append(code, in); r.err == nil && (w.add(&in) > maxWeight || !memory.add(&in)) {
			r.failf("it would take too much memory to compile; build it with optimization, or split it")
		}
	}
	f.decoded = code
	return code, nests
}

func (f *function) instructions(r *reader, code []instruction) {
	for i := range code {
		in := &code[i]
		if int(in.cost) > f.credit {
			if f.charge(code[i:]); f.unchecked > maxUnchecked {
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
		f.op(opCall, f.moved(in.index))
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

// follow carries the account along the control flow.
func (f *function) follow(r *reader, in *instruction) {
	top := &f.labels[len(f.labels)-1]
	switch in.op {
	case opBlock, opLoop:
		f.labels = append(f.labels, label{loop: in.op == opLoop, exit: nowhere, skip: nowhere})
	case opIf:
		f.labels = append(f.labels, label{exit: nowhere, skip: f.account})
	case opElse:
		top.exit.merge(f.account)
		f.account, top.skip = top.skip, nowhere
	case opEnd:
		f.merge(top.exit)
		f.merge(top.skip)
		f.labels = f.labels[:len(f.labels)-1]
	case opBrIf:
		f.branch(r, in.index)
	case opBr:
		f.branch(r, in.index)
		f.account = nowhere
	case opBrTable:
		targets := reader{rest: in.code[1:]}
		for range targets.count() + 1 {
			f.branch(r, targets.u32())
		}
		f.account = nowhere
	case opReturn, opUnreachable:
		f.account = nowhere
	}
}

func (f *function) branch(r *reader, depth uint32) {
	if uint64(depth) >= uint64(len(f.labels)) {
		r.failf("there is no label %d", depth)
	} else if l := &f.labels[len(f.labels)-1-int(depth)]; !l.loop {
		l.exit.merge(f.account)
	}
}

// charge pays for the straight run at the start of code.
func (f *function) charge(code []instruction) {
	amount := slack
run:
	for i := range code[:min(len(code), maxRun)] {
		amount += int(code[i].cost)
		switch code[i].op {
		case opLoop, opElse, opEnd, opBr, opBrTable, opReturn, opUnreachable:
			break run
		}
	}
	f.adjust(f.fuel(), opI64Sub, amount-f.credit)
	f.credit, f.unchecked = amount, f.unchecked+amount
}

// chargeLength pays for the length on top of the operand stack, and leaves it there.
func (f *function) chargeLength(shift uint8) {
	f.op(opLocalSet, f.scratch)
	f.op(opGlobalGet, f.fuel())
	f.op(opLocalGet, f.scratch)
	f.out = append(f.out, opI64ExtendU, opI64Const, shift, opI64ShrU, opI64Sub)
	f.op(opGlobalSet, f.fuel())
	f.check(false)
	f.op(opLocalGet, f.scratch)
}

// check calls the host if the fuel, or with stack either counter, is below zero.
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
