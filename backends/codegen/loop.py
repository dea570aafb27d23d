"""A kernel's loop over lanes, as LLVM text."""

from __future__ import annotations

import math
from collections.abc import Sequence

from backends.codegen.branches import Branches
from backends.codegen.instructions import Block
from backends.codegen.normals import print_normals
from backends.codegen.random import GOLDEN
from backends.ir.expr import Expr

#: Pairs of normals drawn ahead at a time, over all slots: few enough to stay in the first-level cache.
_AHEAD = 1024
_DRAWN_TOGETHER = 32
_USUALLY, _RARELY = (f'!prof !{{!"branch_weights", i32 {a}, i32 {b}}}' for a, b in ((64, 1), (1, 64)))


class Loop:
    """Full vectors are loaded and stored plainly; only the last, partial one pays for a mask."""

    def __init__(self, body: Block, entry: Block, order: list[Expr]) -> None:
        self.body, self.entry, self.order = body, entry, order
        #: The text of the functions that the loop calls.
        self.called: list[str] = []

    def print(self, lanes: Sequence[Expr], roots: list[Expr], stored: int, sums: int, branches: Branches) -> list[str]:
        """`roots` are `stored` outputs, then `sums`, then maxima."""
        body, entry, used = self.body, self.entry, set(self.order)
        read = {item: row for row, item in enumerate(lanes) if item in used}
        first = entry.put(f"mul i64 %first, {entry.integer(GOLDEN)}")
        counter = entry.put(f"add {body.i} {body.broadcast('i64', first)}, {body.counting(GOLDEN)}")
        body.lane_counter = "%counter"
        body.lines += [
            f"  %i.next = add i64 %i, {body.width}",
            f"  %counter.next = add {body.i} %counter, {body.integer(body.width * GOLDEN % 2**64)}",
            "  %full = icmp sle i64 %i.next, %count",
        ]
        self._draw_ahead(first)
        body.numbers.update(zip(read, self._load(self._rows("%in", "%in_stride", list(read.values()))), strict=True))
        for item in branches.unguarded(body, [item for item in self.order if item not in read]):
            body.compute(item)
        values = [body.number(root) for root in roots]
        neutral = [0 if k < sums else float("-inf") for k in range(len(roots) - stored)]
        terms = self._store(values[:stored], values[stored:], [body.literal(value) for value in neutral])
        narrow = Block(body.module, min(body.width, body.module.register))
        starts = [narrow.literal(value) for value in neutral]
        following, ends = self._reduce(narrow, terms, sums)
        return [
            "  br label %head",
            "head:",
            "  %i = phi i64 [0, %entry], [%i.next, %latch]",
            f"  %counter = phi {body.i} [{counter}, %entry], [%counter.next, %latch]",
            *(
                f"  %total{k} = phi {narrow.f} [{start}, %entry], [{value}, %latch]"
                for k, (start, value) in enumerate(zip(starts, following, strict=True))
            ),
            "  %more = icmp slt i64 %i, %count",
            "  br i1 %more, label %body, label %exit",
            "body:",
            *body.lines,
            "  br label %head",
            "exit:",
            *ends,
            "  ret void",
        ]

    def _rows(self, pointer: str, stride: str, rows: Sequence[int]) -> list[str]:
        starts = [self.entry.at(pointer, self.entry.put(f"mul i64 {stride}, {row}")) for row in rows]
        return [self.body.at(start, "%i") for start in starts]

    def _draw_ahead(self, first: str) -> None:
        """Refill the buffers of normals when they run out. Two short loops overlap better than one long one."""
        body, module = self.body, self.body.module
        slots = sorted({item.value[0] for item in self.order if item.op == "gaussian"})
        if not slots:
            return
        width = 1 if body.width == 1 else _DRAWN_TOGETHER
        whole = math.lcm(width, body.width)
        size = whole * max(1, _AHEAD // (len(slots) * whole))
        self.called = print_normals(module, width)
        offset = body.put(f"urem i64 %i, {size}")
        for half in ((slot, k) for slot in slots for k in (0, 1)):
            module.stack.append(f"  %drawn.{half[0]}.{half[1]} = alloca float, i32 {size}, align 64")
            body.buffers[half] = body.put(f"getelementptr float, ptr %drawn.{half[0]}.{half[1]}, i64 {offset}")
        empty = body.put(f"icmp eq i64 {offset}, 0")
        body.lines += [f"  br i1 {empty}, label %draw, label %drawn, {_RARELY}", "draw:"]
        count = body.call("i64", "llvm.smin.i64", [("i64", body.put("sub i64 %count, %i")), ("i64", str(size))])
        lane = body.put(f"add i64 {first}, {body.put(f'mul i64 %i, {self.entry.integer(GOLDEN)}')}")
        for slot in slots:
            start = body.put(f"add i64 {body.stream(slot)}, {lane}")
            body.lines.append(
                f"  call void @normals(ptr %drawn.{slot}.0, ptr %drawn.{slot}.1, i64 {start}, i64 {count})"
            )
        body.lines += ["  br label %drawn", "drawn:"]

    def _mask(self) -> str:
        body = self.body
        left = body.put(f"insertelement {body.i} poison, i64 {body.put('sub i64 %count, %i')}, i32 0")
        spread = body.put(f"shufflevector {body.i} {left}, {body.i} poison, {body.type('i32')} zeroinitializer")
        return body.put(f"icmp slt {body.i} {body.counting(1)}, {spread}")

    def _load(self, pointers: list[str]) -> list[str]:
        body, f = self.body, self.body.f
        if body.width == 1:
            return [body.put(f"load double, ptr {pointer}") for pointer in pointers]
        body.lines += [f"  br i1 %full, label %load.full, label %load.part, {_USUALLY}", "load.full:"]
        full = [body.put(f"load {f}, ptr {pointer}, align 8") for pointer in pointers]
        body.lines += ["  br label %loaded", "load.part:"]
        rest = [(body.b, self._mask()), (f, body.literal(1))]
        part = [body.call(f, f"llvm.masked.load.{body.suffix}.p0", [("ptr", p), *rest]) for p in pointers]
        body.lines += ["  br label %loaded", "loaded:"]
        return [body.put(f"phi {f} [{a}, %load.full], [{b}, %load.part]") for a, b in zip(full, part, strict=True)]

    def _store(self, values: list[str], terms: list[str], neutral: list[str]) -> list[str]:
        """Write the outputs. Returns the terms of the totals, which are `neutral` in lanes past the end."""
        body, f = self.body, self.body.f
        pairs = list(zip(values, self._rows("%out", "%out_stride", range(len(values))), strict=True))
        masked = []
        if body.width > 1:
            body.lines += [f"  br i1 %full, label %store.full, label %store.part, {_USUALLY}", "store.part:"]
            mask = self._mask()
            for value, pointer in pairs:
                body.call("void", f"llvm.masked.store.{body.suffix}.p0", [(f, value), ("ptr", pointer), (body.b, mask)])
            masked = [
                body.put(f"select {body.b} {mask}, {f} {a}, {f} {b}") for a, b in zip(terms, neutral, strict=True)
            ]
            body.lines += ["  br label %latch", "store.full:"]
        body.lines += [f"  store {f} {value}, ptr {pointer}, align 8" for value, pointer in pairs]
        body.lines += ["  br label %latch", "latch:"]
        if body.width == 1:
            return terms
        return [body.put(f"phi {f} [{a}, %store.full], [{b}, %store.part]") for a, b in zip(terms, masked, strict=True)]

    def _registers(self, vector: str, width: int) -> list[str]:
        body = self.body
        if width == body.width:
            return [vector]
        picks = (", ".join(f"i32 {at + k}" for k in range(width)) for at in range(0, body.width, width))
        return [body.put(f"shufflevector {body.f} {vector}, {body.f} poison, <{width} x i32> <{p}>") for p in picks]

    def _reduce(self, narrow: Block, terms: list[str], sums: int) -> tuple[list[str], list[str]]:
        """The accumulators' next values, and the lines that fold them after the loop. A maximum skips NaN.

        Each is as wide as `narrow`, one register, to leave the others for the body.
        """
        body, f = self.body, narrow.f
        following, end = [], Block(body.module, 1)
        for k, term in enumerate(terms):
            total = grown = f"%total{k}"
            for part in self._registers(term, narrow.width):
                if k < sums:
                    grown = body.put(f"fadd {f} {grown}, {part}")
                else:
                    larger = body.put(f"fcmp ogt {f} {part}, {grown}")
                    grown = body.put(f"select {narrow.b} {larger}, {f} {part}, {f} {grown}")
            following.append(grown)
            if body.width > 1:
                name, start = ("fadd", [("double", "0.0")]) if k < sums else ("fmax", [])
                total = end.call("double", f"llvm.vector.reduce.{name}.{narrow.suffix}", [*start, (f, total)])
                # The lanes may be folded as a tree: its shape is fixed, so the result is still repeatable.
                end.lines[-1] = end.lines[-1].replace("= call", "= call reassoc")
            end.lines.append(f"  store double {total}, ptr {end.at('%totals', k)}")
        return following, end.lines
