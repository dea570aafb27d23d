"""A whole kernel as LLVM text: shared work first, then one loop over lanes on explicit vectors."""

from __future__ import annotations

from dataclasses import dataclass

from backends.codegen.branches import Branches
from backends.codegen.instructions import Block, Module
from backends.codegen.maths import INLINED
from backends.codegen.random import GOLDEN
from backends.ir.expr import Expr, rebuild
from backends.ir.graph import dependents, topological

SHARED_VECTORS = 4
_HEADER = (
    "define void @kernel(ptr %shared0, ptr %shared1, ptr %shared2, ptr %shared3, ptr %in, ptr %out, "
    "ptr %totals, i64 %count, i64 %in_stride, i64 %out_stride, i64 %key, i64 %first) #0 {"
)
_ATTRIBUTES = 'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'


@dataclass(frozen=True)
class Program:
    outputs: tuple[Expr, ...]
    sums: tuple[Expr, ...]
    maxima: tuple[Expr, ...]
    shared: tuple[tuple[Expr, ...], ...]
    lanes: tuple[Expr, ...]
    width: int | None

    @property
    def leaves(self) -> list[Expr]:
        return [*self.lanes, *(item for vector in self.shared for item in vector)]


def _moving(order: list[Expr], program: Program) -> set[Expr]:
    return dependents(order, [*program.lanes, *(item for item in order if item.op == "random")]) - {
        item for vector in program.shared for item in vector
    }


def _inlined(roots: list[Expr], program: Program) -> list[Expr]:
    done = {item: item for item in program.leaves}
    order = topological(roots, leaves=done)
    moving = _moving(order, program)
    for item in order:
        if item not in done:
            args = tuple(done[arg] for arg in item.args)
            done[item] = INLINED[item.op](*args) if item in moving and item.op in INLINED else rebuild(item, args)
    return [done[root] for root in roots]


def _natural_width(moving: set[Expr], register: int) -> int:
    """Several registers at once hide the latency of a short body; a long one has work enough to overlap."""
    if any(item.op == "foreign" for item in moving):
        return register
    return register * (4 if len(moving) < 400 else 2 if len(moving) < 2000 else 1)


def print_kernel(program: Program, register: int) -> tuple[str, Module]:
    """`register` is the number of doubles in one of the processor's vector registers."""
    roots = [*program.outputs, *program.sums, *program.maxima]
    if program.width != 1:
        roots = _inlined(roots, program)
    order = topological(roots, leaves=program.leaves)
    moving = _moving(order, program)
    module = Module(register)
    entry = Block(module, 1)
    places = {item: (k, i) for k, vector in enumerate(program.shared) for i, item in enumerate(vector)}
    single = program.width == 1 and not moving and not program.lanes and len(roots) == len(program.outputs)
    stores: dict[Expr, list[int]] = {}
    for position, root in enumerate(roots if single else ()):
        stores.setdefault(root, []).append(position)
    branches = Branches(order, roots, set(program.leaves), moving)
    for item in branches.unguarded(entry, [item for item in order if item not in moving]):
        if item in places:
            vector, position = places[item]
            entry.numbers[item] = entry.put(f"load double, ptr {entry.at(f'%shared{vector}', position)}")
        else:
            entry.compute(item)
        # Storing each result as it is made keeps few values alive in a long kernel.
        for position in stores.get(item, ()):
            entry.lines.append(f"  store double {entry.number(item)}, ptr {entry.at('%out', position)}")
    rest = ["  ret void"]
    if not single:
        body = Block(module, program.width or _natural_width(moving, register), entry)
        rest = _Loop(body, entry).print(program, [item for item in order if item in moving], roots, branches)
    text = [
        *sorted(module.declarations),
        _HEADER,
        "start:",
        *module.stack,
        *entry.lines,
        "  br label %entry",
        "entry:",
        *rest,
        "}",
        _ATTRIBUTES,
    ]
    return "\n".join(text), module


class _Loop:
    """Full vectors are loaded and stored plainly; only the last, partial one pays for a mask."""

    def __init__(self, body: Block, entry: Block) -> None:
        self.body, self.entry, self.mask = body, entry, "true"
        self.suffix = body.suffix

    def _counting(self, step: int) -> str:
        if self.body.width == 1:
            return "0"
        return "<" + ", ".join(f"i64 {k * step % 2**64}" for k in range(self.body.width)) + ">"

    def _rows(self, pointer: str, stride: str, rows: list[int]) -> list[str]:
        starts = [self.entry.at(pointer, self.entry.put(f"mul i64 {stride}, {row}")) for row in rows]
        return [self.body.at(start, "%i") for start in starts]

    def print(self, program: Program, order: list[Expr], roots: list[Expr], branches: Branches) -> list[str]:
        body, entry, f = self.body, self.entry, self.body.f
        used = set(order)
        read = {item: row for row, item in enumerate(program.lanes) if item in used}
        first = body.broadcast("i64", entry.put(f"mul i64 %first, {entry.integer(GOLDEN)}"))
        counter = entry.put(f"add {body.i} {first}, {self._counting(GOLDEN)}")
        body.lane_counter = "%counter"
        body.lines += [
            f"  %i.next = add i64 %i, {body.width}",
            f"  %lanes.next = add {body.i} %lanes, {body.integer(body.width)}",
            f"  %counter.next = add {body.i} %counter, {body.integer(body.width * GOLDEN % 2**64)}",
            "  %full = icmp sle i64 %i.next, %count",
        ]
        self.mask = body.put(f"icmp slt {body.i} %lanes, {body.broadcast('i64', '%count')}")
        body.numbers |= zip(read, self._load(self._rows("%in", "%in_stride", list(read.values()))), strict=True)
        for item in branches.unguarded(body, [item for item in order if item not in read]):
            body.compute(item)
        values = [body.number(root) for root in roots]
        stored = len(program.outputs)
        phis, ends = self._reduce(values[stored:], len(program.sums))
        self._store(values[:stored], self._rows("%out", "%out_stride", list(range(stored))))
        return [
            "  br label %head",
            "head:",
            "  %i = phi i64 [0, %entry], [%i.next, %latch]",
            f"  %lanes = phi {body.i} [{self._counting(1)}, %entry], [%lanes.next, %latch]",
            f"  %counter = phi {body.i} [{counter}, %entry], [%counter.next, %latch]",
            *(f"  %total{k} = phi {f} {phi}" for k, phi in enumerate(phis)),
            "  %more = icmp slt i64 %i, %count",
            "  br i1 %more, label %body, label %exit",
            "body:",
            *body.lines,
            "  br label %head",
            "exit:",
            *ends,
            "  ret void",
        ]

    def _load(self, pointers: list[str]) -> list[str]:
        body, f = self.body, self.body.f
        if body.width == 1:
            return [body.put(f"load double, ptr {pointer}") for pointer in pointers]
        body.lines += ["  br i1 %full, label %load.full, label %load.part", "load.full:"]
        full = [body.put(f"load {f}, ptr {pointer}, align 8") for pointer in pointers]
        body.lines += ["  br label %loaded", "load.part:"]
        rest = [(body.b, self.mask), (f, body.literal(1))]
        part = [body.call(f, f"llvm.masked.load.{self.suffix}.p0", [("ptr", p), *rest]) for p in pointers]
        body.lines += ["  br label %loaded", "loaded:"]
        return [body.put(f"phi {f} [{a}, %load.full], [{b}, %load.part]") for a, b in zip(full, part, strict=True)]

    def _store(self, values: list[str], pointers: list[str]) -> None:
        body, f = self.body, self.body.f
        pairs = list(zip(values, pointers, strict=True))
        if body.width > 1:
            body.lines += ["  br i1 %full, label %store.full, label %store.part", "store.part:"]
            for value, pointer in pairs:
                args = [(f, value), ("ptr", pointer), (body.b, self.mask)]
                body.call("void", f"llvm.masked.store.{self.suffix}.p0", args)
            body.lines += ["  br label %latch", "store.full:"]
        body.lines += [f"  store {f} {value}, ptr {pointer}, align 8" for value, pointer in pairs]
        body.lines += ["  br label %latch", "latch:"]

    def _reduce(self, values: list[str], sums: int) -> tuple[list[str], list[str]]:
        """The accumulators' phi operands, and the lines that fold them after the loop. A maximum skips NaN."""
        body, f = self.body, self.body.f
        phis, end = [], Block(body.module, 1)
        for k, value in enumerate(values):
            if k < sums:
                keep, value = self.mask, body.put(f"fadd {f} %total{k}, {value}")
            else:
                keep = body.put(f"and {body.b} {self.mask}, {body.put(f'fcmp ogt {f} {value}, %total{k}')}")
            following = body.put(f"select {body.b} {keep}, {f} {value}, {f} %total{k}")
            phis.append(f"[{body.literal(0 if k < sums else float('-inf'))}, %entry], [{following}, %latch]")
            total = f"%total{k}"
            if body.width > 1:
                name, start = ("fadd", [("double", "0.0")]) if k < sums else ("fmax", [])
                total = end.call("double", f"llvm.vector.reduce.{name}.{self.suffix}", [*start, (f, total)])
                # The lanes may be folded as a tree: its shape is fixed, so the result is still repeatable.
                end.lines[-1] = end.lines[-1].replace("= call", "= call reassoc")
            end.lines.append(f"  store double {total}, ptr {end.at('%totals', k)}")
        return phis, end.lines
