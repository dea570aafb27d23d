"""A kernel for the recursion x' = A x + b, which holds x in registers from one step to the next."""

from functools import cache
from typing import Any

from backends.codegen import machine
from backends.codegen.instructions import Block, Module

_HEADER = (
    "define void @kernel(ptr %matrix, i64 %down, i64 %across, ptr %0, ptr %1, ptr %out, ptr %2, i64 %count, "
    "i64 %3, i64 %stride, i64 %step, i64 %4) nounwind {"
)


def _load(block: Block, pointers: list[str]) -> list[str]:
    return [block.put(f"load double, ptr {pointer}") for pointer in pointers]


def _affine(block: Block, matrix: list[list[str]], vector: list[str], offsets: list[str]) -> list[str]:
    values = []
    for row, value in zip(matrix, offsets, strict=True):
        for a, b in zip(row, vector, strict=True):
            value = block.put(f"fadd contract double {value}, {block.put(f'fmul contract double {a}, {b}')}")
        values.append(value)
    return values


@cache  # Never evicted: drivers hold the bare address.
def linear_scan(n: int) -> tuple[Any, int]:
    """The code's owner and address. An even `count` of times, it adds A times a column of `out` to the next.

    A[i, j] is `matrix[i * down + j * across]`, the rows of `out` lie `stride` apart, and `step` is 1 or -1.
    It goes two columns at a time, since waiting for each result takes longer than the arithmetic.
    """
    module = Module(machine.register_width())
    entry, body = Block(module, 1), Block(module, 1)

    def along(pointer: str, stride: str) -> list[str]:
        return [entry.at(pointer, entry.put(f"mul i64 {stride}, {k}")) for k in range(n)]

    matrix = [_load(entry, along(row, "%across")) for row in along("%matrix", "%down")]
    columns = [list(column) for column in zip(*matrix, strict=True)]
    squared = [_affine(entry, columns, row, ["-0.0"] * n) for row in matrix]
    rows, x = along("%out", "%stride"), [f"%x{i}" for i in range(n)]
    places = [[body.at(row, column) for row in rows] for column in ("%odd", "%even")]
    first, second = (_load(body, column) for column in places)
    odd, even = _affine(body, matrix, x, first), _affine(body, squared, x, _affine(body, matrix, first, second))
    starts = _load(entry, rows)
    text = [
        _HEADER,
        "entry:",
        *entry.lines,
        "  %last = mul i64 %count, %step",
        "  br label %body",
        "body:",
        "  %t = phi i64 [0, %entry], [%even, %body]",
        *(f"  {x[i]} = phi double [{starts[i]}, %entry], [{even[i]}, %body]" for i in range(n)),
        "  %odd = add i64 %t, %step",
        "  %even = add i64 %odd, %step",
        *body.lines,
        *(f"  store double {a}, ptr {b}" for a, b in zip([*odd, *even], [*places[0], *places[1]], strict=True)),
        "  %more = icmp ne i64 %even, %last",
        "  br i1 %more, label %body, label %exit",
        "exit:",
        "  ret void",
        "}",
    ]
    return machine.load("\n".join(text), {})
