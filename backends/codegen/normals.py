"""Standard normal draws, as an LLVM function that fills a buffer ahead of a kernel's loop.

One 64-bit hash gives Box and Muller's pair: 40 bits for the radius, which reaches 7.5, and 24 for the angle.
The transform runs in single precision, twice as many lanes a register, and is good to 1e-6. No draw is zero.
"""

import math
import struct
from functools import cache

import numpy as np

from backends.codegen.instructions import Block, Module
from backends.codegen.maths import economised
from backends.codegen.random import GOLDEN

#: `@normals(first, second, counter, count)` fills both buffers up to `count`, rounded up to its width.
_HEADER = "define internal void @normals(ptr %first, ptr %second, i64 %start, i64 %count) noinline #0 {"


def _bits(value: float) -> int:
    return int(struct.unpack("<I", struct.pack("<f", value))[0])


@cache
def _series() -> tuple[list[float], ...]:
    """In the square of the argument: −2 log((1 + s) / (1 − s)) / s, sin(πv) / v and cos(πv) / (¼ − v²)."""
    log = [-4 / n for n in range(1, 21, 2)]
    cosine, sine = ([(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(k, 26, 2)] for k in (0, 1))
    quotient = np.polynomial.polynomial.polydiv(cosine, [0.25, -1])[0].tolist()
    return economised(log, 0, (3 - 2 * math.sqrt(2)) ** 2, 4), *(economised(s, 0, 0.25, 5) for s in (sine, quotient))


class _Singles:
    """Instructions on vectors of floats and of 32-bit words. A Python number stands for a constant."""

    def __init__(self, block: Block) -> None:
        self.block, self.f, self.i = block, block.type("float"), block.type("i32")

    def _operand(self, x: str | float) -> str:
        return x if isinstance(x, str) else self.block.literal(float(np.float32(x)), "float")

    def real(self, op: str, a: str | float, b: str | float) -> str:
        return self.block.put(f"{op} {self.f} {self._operand(a)}, {self._operand(b)}")

    def word(self, op: str, a: str, b: str | int) -> str:
        return self.block.put(f"{op} {self.i} {a}, {b if isinstance(b, str) else self.block.spread('i32', str(b))}")

    def call(self, name: str, *args: str | float) -> str:
        suffix = self.block.suffix.replace("f64", "f32")
        return self.block.call(self.f, f"llvm.{name}.{suffix}", [(self.f, self._operand(arg)) for arg in args])

    def to_real(self, op: str, word: str) -> str:
        return self.block.put(f"{op} {self.i} {word} to {self.f}")

    def to_word(self, real: str) -> str:
        return self.block.put(f"bitcast {self.f} {real} to {self.i}")

    def polynomial(self, x: str, coefficients: list[float]) -> str:
        result = self._operand(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = self.call("fmuladd", result, x, coefficient)
        return result

    def radius(self, high: str, low: str) -> str:
        fine = self.to_real("sitofp", self.word("or", self.word("lshr", low, 22), 1))
        u = self.call("fmuladd", fine, 2.0**-10, self.to_real("sitofp", self.word("and", high, 2**31 - 1)))
        # u is the uniform times 2^31, and rounding may have taken it up to one.
        u = self.block.call(
            self.i,
            f"llvm.smin.{self.block.suffix.replace('f64', 'i32')}",
            [(self.i, self.to_word(u)), (self.i, self.block.spread("i32", str(_bits(2.0**31) - 1)))],
        )
        moved = self.word("sub", u, _bits(math.sqrt(0.5) * 2.0**31))
        exponent = self.to_real("sitofp", self.word("ashr", moved, 23))
        m = self.to_real("bitcast", self.word("add", self.word("and", moved, 2**23 - 1), _bits(math.sqrt(0.5))))
        s = self.real("fdiv", self.real("fsub", m, 1), self.real("fadd", m, 1))
        rest = self.real("fmul", s, self.polynomial(self.real("fmul", s, s), _series()[0]))
        return self.call("sqrt", self.call("fmuladd", exponent, -2 * math.log(2), rest))

    def pair(self, high: str, low: str) -> tuple[str, str]:
        one_to_two = self.to_real("bitcast", self.word("or", self.word("and", low, 2**23 - 1), _bits(1)))
        v = self.real("fadd", self.real("fsub", one_to_two, 1.5), 2.0**-24)
        square = self.real("fmul", v, v)
        sine = self.real("fmul", v, self.polynomial(square, _series()[1]))
        cosine = self.real("fmul", self.real("fsub", 0.25, square), self.polynomial(square, _series()[2]))
        # The angle spans half the circle, and a sign chooses the half.
        radius = self.to_real(
            "bitcast", self.word("xor", self.to_word(self.radius(high, low)), self.word("and", high, -(2**31)))
        )
        return self.real("fmul", radius, cosine), self.real("fmul", radius, sine)


def print_normals(module: Module, width: int) -> list[str]:
    entry = Block(module, 1)
    body = Block(module, width, entry)
    singles = _Singles(body)
    start = entry.put(f"add {body.i} {body.broadcast('i64', '%start')}, {body.counting(GOLDEN)}")
    bits = body.mix("%counter")
    high, low = (body.put(f"trunc {body.i} {x} to {singles.i}") for x in (body.whole("lshr", bits, 32), bits))
    for buffer, draw in zip(("%first", "%second"), singles.pair(high, low), strict=True):
        place = body.put(f"getelementptr float, ptr {buffer}, i64 %i")
        body.lines.append(f"  store {singles.f} {draw}, ptr {place}, align 4")
    return [
        _HEADER,
        "entry:",
        *entry.lines,
        "  br label %body",
        "body:",
        "  %i = phi i64 [0, %entry], [%i.next, %body]",
        f"  %counter = phi {body.i} [{start}, %entry], [%counter.next, %body]",
        *body.lines,
        f"  %counter.next = add {body.i} %counter, {body.integer(width * GOLDEN % 2**64)}",
        f"  %i.next = add i64 %i, {width}",
        "  %more = icmp slt i64 %i.next, %count",
        "  br i1 %more, label %body, label %exit",
        "exit:",
        "  ret void",
        "}",
    ]
