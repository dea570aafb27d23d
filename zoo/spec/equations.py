"""A traced model's laws, printed as equations."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from backends.ir.calculus import jacobian
from backends.ir.expr import ONE, ZERO, Expr, as_expr, sqrt
from backends.ir.graph import flat, topological
from backends.ir.law import Law
from backends.ir.sources import Source
from backends.ir.system import DT, TIME, Slot, System

#: A longer term that is used twice gets a name, which keeps the text linear in the size of the graph.
_LONGEST_REPEAT = 40
_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_INFIX = {
    **{op: (op, _LOGIC) for op in ("and", "or")},
    **{op: (sign, _COMPARISON) for op, sign in (("lt", "<"), ("le", "<="), ("eq", "=="))},
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)},
    "pow": ("**", _POWER),
}
_FAMILIES = {"t": "StudentT", "invgamma": "InverseGamma", "lognormal": "LogNormal", "halfnormal": "HalfNormal"}
#: PyMC's users write these families with a rate, and the graph holds its reciprocal.
_LAST_IS_SCALE = ("gamma", "exponential")


def _element_names(slots: Iterable[Slot], when: str = "") -> list[str]:
    places = (
        (slot.name, ", ".join([when] * bool(when) + [str(i) for i in at]))
        for slot in slots
        for at in np.ndindex(slot.shape)
    )
    return [f"{name}[{place}]" if place else name for name, place in places]


class _Printer:
    """Collects lines. Each term is printed with the binding power of its outermost operator."""

    def __init__(self, system: System) -> None:
        self.system, self.lines = system, list[str]()
        self.observed = [Slot("y", system.observed_shape, 0)]
        params, row, _ = system.context
        self.names = {row[DT]: "dt", row[TIME]: "t"}
        self._name(params, _element_names(system.params))
        self._name(system.layout["previous"], _element_names(self.observed, "t-1"))
        self._name(system.layout["input"], _element_names(system.layout.inputs, "t"))
        self.sources = {item: source for source in system.observation.pool for item in source.symbols}
        self.made: Counter[str] = Counter()
        self.legend: list[str] = []

    def _name(self, symbols: Iterable[Expr], names: list[str]) -> None:
        self.names |= dict(zip(symbols, names, strict=False))

    def states_at(self, when: str) -> None:
        self._name(self.system.x, _element_names(self.system.states, when))

    def _fresh(self, letter: str) -> str:
        self.made[letter] += 1
        return f"{letter}{self.made[letter]}"

    def text(self, expr: Expr, power: int = _LOGIC) -> str:
        order = topological(expr)
        uses = Counter(arg for item in order for arg in set(item.args))
        done: dict[Expr, tuple[str, int]] = {}
        for item in order:
            done[item] = self._term(item, done)
            if uses[item] > 1 and len(done[item][0]) > _LONGEST_REPEAT:
                name = self._fresh("a")
                self.legend.append(f"{name} = {done[item][0]}")
                done[item] = name, _ATOM
        return _bracketed(done[expr], power)

    def _term(self, item: Expr, done: dict[Expr, tuple[str, int]]) -> tuple[str, int]:
        if item.is_constant:
            return f"{item.value:.6g}", _SUM if item.value < 0 else _ATOM
        if item.op == "symbol":
            if item not in self.names and item in self.sources:
                self._introduce(self.sources[item])
            return self.names.get(item, repr(item)), _ATOM
        if item.op == "select" and (shown := self._unguarded(item)) is not None:
            return done[shown]
        parts = [done[arg] for arg in item.args]
        if item.op == "mul" and item.args[0] is item.args[1]:
            return f"{_bracketed(parts[0], _ATOM)}**2", _POWER
        if item.op == "neg":
            return f"-{_bracketed(parts[0], _PRODUCT)}", _SUM
        if item.op in _INFIX:
            sign, power = _INFIX[item.op]
            left = _bracketed(parts[0], power + (item.op == "pow"))
            return f"{left} {sign} {_bracketed(parts[1], power + (item.op not in ('add', 'mul')))}", power
        name = {"select": "where", "foreign": "function"}.get(item.op, item.op)
        return f"{name}({', '.join(text for text, _ in parts)})", _ATOM

    def _unguarded(self, choice: Expr) -> Expr | None:
        """What the user wrote, where tracing wrapped it in a guard."""
        test, if_true, if_false = choice.args
        if test is (self.system.dt > 0):
            return if_true
        refuses = if_true.is_constant and math.isnan(if_true.value)
        fills_gap = test.op == "isnan" and test.args == (if_false,) and if_true is ZERO
        return if_false if refuses or fills_gap else None

    def _introduce(self, source: Source) -> None:
        names = [self._fresh("e") for _ in source.symbols]
        self._name(source.symbols, names)
        self.legend.append(f"{', '.join(names)} ~ {self._family(source)}")

    def _family(self, source: Source) -> str:
        params = [self.text(param) for param in source.params]
        if source.name == "normal" and len(source.symbols) > 1:
            return f"MvNormal(0, [{', '.join(params)}])"
        if source.name == "normal":
            params = ["0", self.text(sqrt(source.params[0]))]
        if source.name in _LAST_IS_SCALE:
            params[-1] = f"scale={params[-1]}"
        return f"{_FAMILIES.get(source.name, source.name.title().replace('_', ''))}({', '.join(params)})"

    def add(self, line: str) -> None:
        self.lines += [line, *(f"    {entry}" for entry in self.legend)]
        self.legend.clear()

    def law(self, law: Law, names: list[str], skip: Iterable[int] = ()) -> None:
        alone = {group[0] for group in law.groups if len(group) == 1}
        for i in sorted(set(range(len(names))) - set(skip)):
            part = law.part([i])
            own = self.sources.get(self._bare(law.value[i]))
            if i in alone and own is not None and len(own.symbols) == 1:
                self.add(f"{names[i]} ~ {self._family(own)}")
            elif i in alone and part.is_gaussian and [s.params for s in part.sources] == [(ONE,)]:
                scale = as_expr(jacobian(part.value, part.sources[0].symbols))
                self.add(f"{names[i]} ~ Normal({self.text(part.mean[0])}, {self.text(scale)})")
            else:
                self.add(f"{names[i]} = {self.text(law.value[i])}")

    def _bare(self, expr: Expr) -> Expr:
        return shown if expr.op == "select" and (shown := self._unguarded(expr)) is not None else expr

    def increment(self, name: str, drift: Expr, loadings: np.ndarray, jumps: Expr) -> None:
        factors = [(drift, "dt"), *((loading, f"dW{k + 1}") for k, loading in enumerate(loadings))]
        terms = [
            change if factor is ONE else f"{self.text(factor, _PRODUCT)} * {change}"
            for factor, change in factors
            if factor is not ZERO
        ]
        terms += [self.text(jumps, _SUM)] * (jumps is not ZERO)
        self.add(f"d{name} = {' + '.join(terms) or 0}")


def _bracketed(term: tuple[str, int], power: int) -> str:
    return term[0] if term[1] >= power else f"({term[0]})"


def print_laws(system: System) -> list[str]:
    """The initial law, the transition, the observation and the derived quantities, one line a component."""
    printer, sde = _Printer(system), system.sde
    increments = sde.equations if sde else ()
    printer.law(system.initial, _element_names(system.states, "0"))
    printer.states_at("t-1")
    printer.law(system.transition, _element_names(system.states, "t"), skip=increments)
    if sde:
        printer.states_at("")
        names = _element_names([*system.states, *printer.observed])
        for i in increments:
            printer.increment(names[i], sde.drift[i], sde.loadings[i], sde.jumps[i])
    printer.states_at("t")
    if not system.layout.increments:
        printer.law(system.observation, _element_names(printer.observed, "t"))
    for name, value in zip(_element_names(system.derived, "t"), flat(system.derived_values), strict=True):
        printer.add(f"{name} = {printer.text(value)}")
    return printer.lines
