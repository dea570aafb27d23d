"""LLVM instructions for single expressions, on scalars or on vectors of doubles.

The text holds only numbers and generated names, never anything that a user wrote.
"""

from __future__ import annotations

import copy
import itertools
import math
import struct
from collections import ChainMap
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Any

from backends.codegen.random import GOLDEN, LAST_SHIFT, ROUNDS
from backends.ir.expr import Expr
from backends.ir.numeric import C_LIBRARY
from backends.ir.support import TRUTH_OPS

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs"} | {name: name for name in ("sqrt", "floor", "ceil", "rint", "trunc", "fma")}


def _bits(value: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", value))[0])


_ROOT_HALF, _ONE, _TWO_52 = _bits(math.sqrt(0.5)), _bits(1.0), _bits(2.0**52)


@dataclass
class Module:
    """What the blocks of one function share."""

    #: Doubles in one of the processor's vector registers.
    register: int
    declarations: set[str] = field(default_factory=set)
    stack: list[str] = field(default_factory=list)
    #: Functions to link, by generated name: a Foreign, or the name and arity of a SciPy special function.
    externals: dict[Any, str] = field(default_factory=dict)
    names: Iterator[int] = field(default_factory=itertools.count)

    def external(self, function: Any) -> str:
        return self.externals.setdefault(function, f"filterzoo_external_{len(self.externals)}")


class Block:
    """Straight-line code on `width` lanes. What `outer` has computed is broadcast, and not repeated."""

    def __init__(self, module: Module, width: int, outer: Block | None = None) -> None:
        self.module, self.width, self.outer = module, width, outer
        self.lines: list[str] = []
        self.numbers: MutableMapping[Expr, str] = {}
        self.truths: MutableMapping[Expr, str] = {}
        self.lane_counter = ""
        #: Where the loop's draws of each "gaussian" node lie.
        self.buffers: dict[Any, str] = {}
        self.suffix = "f64" if width == 1 else f"v{width}f64"
        self._foreign: dict[tuple[Any, ...], list[str]] = {}
        self.f, self.i, self.b = (self.type(element) for element in ("double", "i64", "i1"))

    def nested(self) -> Block:
        """Writes on in the same lines, but what it computes is not known here: its code may be skipped."""
        inner = copy.copy(self)
        inner.numbers, inner.truths, inner._foreign = ChainMap({}, self.numbers), ChainMap({}, self.truths), {}
        return inner

    def type(self, element: str) -> str:
        return element if self.width == 1 else f"<{self.width} x {element}>"

    def put(self, instruction: str) -> str:
        name = f"%v{next(self.module.names)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def literal(self, value: float, element: str = "double") -> str:
        return self.spread(element, f"0x{_bits(value):016X}")

    def integer(self, value: int) -> str:
        return self.spread("i64", str(value - 2**64 if value >= 2**63 else value))

    def spread(self, element: str, text: str) -> str:
        return text if self.width == 1 else f"splat ({element} {text})"

    def counting(self, step: int) -> str:
        """0, step, 2 step and so on, across the lanes."""
        if self.width == 1:
            return "0"
        return "<" + ", ".join(f"i64 {k * step % 2**64}" for k in range(self.width)) + ">"

    def broadcast(self, element: str, scalar: str) -> str:
        if self.width == 1:
            return scalar
        assert self.outer is not None
        vector = self.type(element)
        first = self.outer.put(f"insertelement {vector} poison, {element} {scalar}, i32 0")
        return self.outer.put(f"shufflevector {vector} {first}, {vector} poison, {self.type('i32')} zeroinitializer")

    def knows(self, item: Expr) -> bool:
        return item in self.numbers or item in self.truths

    def number(self, item: Expr) -> str:
        if item.is_constant:
            return self.literal(item.value)
        if item not in self.numbers:
            if item in self.truths:
                self.numbers[item] = self.put(f"uitofp {self.b} {self.truths[item]} to {self.f}")
            else:
                assert self.outer is not None, f"{item} is not an input of the kernel"
                self.numbers[item] = self.broadcast("double", self.outer.number(item))
        return self.numbers[item]

    def truth(self, item: Expr) -> str:
        if item not in self.truths:
            self.truths[item] = self.put(f"fcmp une {self.f} {self.number(item)}, {self.literal(0)}")
        return self.truths[item]

    def compute(self, item: Expr) -> None:
        if item.op in TRUTH_OPS:
            self.truths[item] = self._condition(item)
        elif not item.is_constant:
            self.numbers[item] = self._value(item)

    def _condition(self, item: Expr) -> str:
        if item.op in ("and", "or", "not"):
            a, b, *_ = *map(self.truth, item.args), self.spread("i1", "true")
            return self.put(f"{'xor' if item.op == 'not' else item.op} {self.b} {a}, {b}")
        a, b, *_ = *map(self.number, item.args), self.literal(0)
        return self.put(f"fcmp {_COMPARISONS.get(item.op, 'uno')} {self.f} {a}, {b}")

    def _value(self, item: Expr) -> str:
        op, f = item.op, self.f
        if op == "select":
            test, a, b = self.truth(item.args[0]), self.number(item.args[1]), self.number(item.args[2])
            return self.put(f"select {self.b} {test}, {f} {a}, {f} {b}")
        args = [self.number(arg) for arg in item.args]
        if op in _ARITHMETIC:
            return self.put(f"{_ARITHMETIC[op]} contract {f} {args[0]}, {args[1]}")
        if op == "neg":
            return self.put(f"fneg {f} {args[0]}")
        if op in _INTRINSICS:
            return self.call(f, f"llvm.{_INTRINSICS[op]}.{self.suffix}", [(f, arg) for arg in args])
        if op in ("pow2", "exponent", "mantissa"):
            return self._bit_level(op, args[0])
        if op in ("ldexp", "scaled"):
            return self._ldexp(args[0], args[1], normal=op == "scaled")
        if op == "gaussian":
            drawn = self.put(f"load {self.type('float')}, ptr {self.buffers[item.value]}, align 4")
            return self.put(f"fpext {self.type('float')} {drawn} to {f}")
        if op == "random":
            return self._random(item.value)
        if op == "foreign":
            return self._call_foreign(item, args)
        assert op != "symbol", f"{item} is not an input of the kernel"
        lanes = [[("double", self._lane(arg, k)) for arg in args] for k in range(self.width)]
        if op in C_LIBRARY:
            return self._gather([self.call("double", op, lane) for lane in lanes])
        name = self.module.external((op, len(args)))
        return self._gather([self.call("double", name, [*lane, ("i32", "0")]) for lane in lanes])

    def call(self, result: str, name: str, args: list[tuple[str, str]]) -> str:
        self.module.declarations.add(f"declare {result} @{name}({', '.join(kind for kind, _ in args)})")
        instruction = f"call {result} @{name}({', '.join(map(' '.join, args))})"
        if result == "void":
            self.lines.append(f"  {instruction}")
            return ""
        return self.put(instruction)

    def _lane(self, vector: str, lane: int) -> str:
        return vector if self.width == 1 else self.put(f"extractelement {self.f} {vector}, i32 {lane}")

    def _gather(self, scalars: list[str]) -> str:
        vector = scalars[0] if self.width == 1 else "poison"
        for lane, scalar in enumerate(scalars if self.width > 1 else ()):
            vector = self.put(f"insertelement {self.f} {vector}, double {scalar}, i32 {lane}")
        return vector

    def at(self, pointer: str, offset: int | str) -> str:
        return self.put(f"getelementptr double, ptr {pointer}, i64 {offset}")

    def _call_foreign(self, item: Expr, args: list[str]) -> str:
        foreign, position = item.value
        if (foreign, *args) not in self._foreign:
            given, result = (f"%s{next(self.module.names)}" for _ in range(2))
            self.module.stack += [
                f"  {given} = alloca double, i32 {len(args)}",
                f"  {result} = alloca double, i32 {foreign.outputs}",
            ]
            lanes = []
            for lane in range(self.width):
                for k, arg in enumerate(args):
                    self.lines.append(f"  store double {self._lane(arg, lane)}, ptr {self.at(given, k)}")
                self.call("void", self.module.external(foreign), [("ptr", given), ("ptr", result)])
                lanes.append([self.put(f"load double, ptr {self.at(result, k)}") for k in range(foreign.outputs)])
            self._foreign[foreign, *args] = [self._gather(list(column)) for column in zip(*lanes, strict=True)]
        return self._foreign[foreign, *args][position]

    def whole(self, op: str, value: str, constant: int) -> str:
        return self.put(f"{op} {self.i} {value}, {self.integer(constant)}")

    def _as_double(self, bits: str) -> str:
        return self.put(f"bitcast {self.i} {bits} to {self.f}")

    def _bit_level(self, op: str, x: str) -> str:
        if op == "pow2":
            biased = self.put(f"fadd {self.f} {x}, {self.literal(2.0**52 + 1023)}")
            return self._as_double(self.whole("shl", self.put(f"bitcast {self.f} {biased} to {self.i}"), 52))
        moved = self.whole("add", self.put(f"bitcast {self.f} {x} to {self.i}"), _ONE - _ROOT_HALF)
        if op == "mantissa":
            return self._as_double(self.whole("add", self.whole("and", moved, 2**52 - 1), _ROOT_HALF))
        biased = self._as_double(self.whole("or", self.whole("lshr", moved, 52), _TWO_52))
        return self.put(f"fsub {self.f} {biased}, {self.literal(2.0**52 + 1023)}")

    def _ldexp(self, x: str, k: str, *, normal: bool) -> str:
        """x 2^k, where `normal` promises that 2^k is a normal number."""
        if self.module.register == 8 and self.width % 8 == 0:
            return self._scalef(x, k, self.width)
        if normal:
            return self.put(f"fmul {self.f} {x}, {self._bit_level('pow2', k)}")
        # In two halves, which reach infinity and the denormals.
        biased = self.put(f"fadd {self.f} {k}, {self.literal(2.0**52 + 2 * 1023)}")
        bits = self.put(f"bitcast {self.f} {biased} to {self.i}")
        half = self.whole("lshr", bits, 1)
        for power in (half, self.put(f"sub {self.i} {bits}, {half}")):
            x = self.put(f"fmul {self.f} {x}, {self._as_double(self.whole('shl', power, 52))}")
        return x

    def _scalef(self, x: str, k: str, width: int) -> str:
        """AVX-512 has the instruction, but only for one register at a time."""
        whole, half = f"<{width} x double>", f"<{width // 2} x double>"
        if width == 8:
            args = [(whole, x), (whole, k), (whole, "poison"), ("i8", "-1"), ("i32", "4")]
            return self.call(whole, "llvm.x86.avx512.mask.scalef.pd.512", args)

        def pick(kind: str, a: str, b: str, lanes: range) -> str:
            order = ", ".join(f"i32 {lane}" for lane in lanes)
            return self.put(f"shufflevector {kind} {a}, {kind} {b}, <{len(lanes)} x i32> <{order}>")

        sides = range(width // 2), range(width // 2, width)
        low, high = (self._scalef(pick(whole, x, x, side), pick(whole, k, k, side), width // 2) for side in sides)
        return pick(half, low, high, range(width))

    def mix(self, z: str) -> str:
        for shift, multiplier in ROUNDS:
            z = self.whole("mul", self.put(f"xor {self.i} {z}, {self.whole('lshr', z, shift)}"), multiplier)
        return self.put(f"xor {self.i} {z}, {self.whole('lshr', z, LAST_SHIFT)}")

    def stream(self, slot: int) -> str:
        """Where the slot's counter starts."""
        assert self.outer is not None
        return self.outer.mix(self.outer.whole("add", "%key", (slot + 1) * GOLDEN % 2**64))

    def _random(self, slot: int) -> str:
        bits = self.mix(self.put(f"add {self.i} {self.broadcast('i64', self.stream(slot))}, {self.lane_counter}"))
        one_to_two = self._as_double(self.whole("or", self.whole("lshr", bits, 12), _ONE))
        return self.put(f"fsub {self.f} {one_to_two}, {self.literal(1 - 2.0**-53)}")
