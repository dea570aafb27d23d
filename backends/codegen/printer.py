"""A whole kernel as LLVM text: shared work first, then one loop over lanes on explicit vectors."""

from __future__ import annotations

from dataclasses import dataclass

from backends.codegen.branches import Branches
from backends.codegen.instructions import Block, Module
from backends.codegen.loop import Loop
from backends.codegen.maths import INLINED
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
    return dependents(order, [*program.lanes, *(item for item in order if item.op in ("random", "gaussian"))]) - {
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
    rest, called = ["  ret void"], []
    if not single:
        body = Block(module, program.width or _natural_width(moving, register), entry)
        loop = Loop(body, entry, [item for item in order if item in moving])
        rest, called = loop.print(program.lanes, roots, len(program.outputs), len(program.sums), branches), loop.called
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
        *called,
        _ATTRIBUTES,
    ]
    return "\n".join(text), module
