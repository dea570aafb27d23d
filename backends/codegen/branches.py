"""Skipping the work under a `select` that no lane takes, where the condition is the same in every lane.

Tied time stamps need no transition, and most prices need only two of a clustering rule's forty edges.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from backends.codegen.instructions import Block
from backends.ir.expr import Expr
from backends.ir.numeric import C_LIBRARY
from backends.ir.support import TRUTH_OPS

#: The conditions, each with its outcome, without which a node's value is never read.
type Guard = frozenset[tuple[Expr, bool]]
_ALWAYS: Guard = frozenset()
#: A branch must skip this many instructions to pay. A call counts as `_CALL` of them.
_WORTH, _CALL = 150, 20


def _guards(order: list[Expr], roots: Iterable[Expr], shared: Callable[[Expr], bool]) -> dict[Expr, Guard]:
    found = dict.fromkeys(roots, _ALWAYS)
    for item in reversed(order):
        forks = item.op == "select" and shared(item.args[0])
        for position, arg in enumerate(item.args):
            guard = found[item] | {(item.args[0], position == 1)} if forks and position else found[item]
            found[arg] = found[arg] & guard if arg in found else guard
    return found


class Branches:
    """`order` is depth first, so that a condition comes before all that it guards. `leaves` are only read."""

    def __init__(self, order: list[Expr], roots: list[Expr], leaves: set[Expr], moving: set[Expr]) -> None:
        computed = [item for item in order if item not in leaves and not item.is_constant]
        guards = _guards(computed, roots, lambda test: test not in moving)
        saved: Counter[tuple[Expr, bool]] = Counter()
        for item in computed:
            for outcome in guards[item]:
                saved[outcome] += _CALL if item.op in (*C_LIBRARY, "erfc", "erfcx", "foreign") else 1
        worthwhile = {outcome for outcome, size in saved.items() if size >= _WORTH}
        self._guards = {item: guards[item] & worthwhile for item in computed}
        self._place = {item: place for place, item in enumerate(order)}
        self._users: dict[Expr, list[Expr]] = {}
        for item in computed:
            for arg in item.args:
                self._users.setdefault(arg, []).append(item)

    def unguarded(self, block: Block, items: list[Expr]) -> Iterator[Expr]:
        """Yield the items that are always needed, for the caller to write, and write the others between them."""
        yield from (item for item in items if item.is_constant)
        for guard, members in groupby((item for item in items if not item.is_constant), self._guards.get):
            if guard:
                self._guarded(block, guard, list(members))
            else:
                yield from members

    def _guarded(self, block: Block, guard: Guard, run: list[Expr]) -> None:
        scalars, taken = block.outer or block, "true"
        for test, outcome in sorted(guard, key=lambda pair: (self._place[pair[0]], pair[1])):
            holds = scalars.truth(test) if outcome else scalars.put(f"xor i1 {scalars.truth(test)}, true")
            taken = scalars.put(f"and i1 {taken}, {holds}")
        fork, work, join = (f"b{next(block.module.names)}" for _ in range(3))
        block.lines += [f"  br label %{fork}", f"{fork}:", f"  br i1 {taken}, label %{work}, label %{join}", f"{work}:"]
        inner, own = block.nested(), set(run)
        for item in run:
            inner.compute(item)
        block.lines += [f"  br label %{join}", f"{join}:"]
        # Whatever reads a skipped value is itself skipped or thrown away, so zero will do for it.
        skipped = f"[zeroinitializer, %{fork}]"
        for item in run:
            if not own.issuperset(self._users[item]):
                if item.op in TRUTH_OPS:
                    block.truths[item] = block.put(f"phi {block.b} [{inner.truths[item]}, %{work}], {skipped}")
                else:
                    block.numbers[item] = block.put(f"phi {block.f} [{inner.numbers[item]}, %{work}], {skipped}")
