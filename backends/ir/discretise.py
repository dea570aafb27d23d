"""Cutting a continuous-time model into steps: exactly where it is linear, by Euler's rule elsewhere.

An observed increment becomes an ordinary observation of a running integral, which is appended to the
state and restarts after each reading.
"""

from dataclasses import dataclass

import numpy as np

from backends.ir.calculus import jacobian
from backends.ir.errors import SpecError
from backends.ir.expr import ONE, ZERO, Expr, as_exprs, exp, select, sqrt, symbol, symbols
from backends.ir.functions import exprel, square, total
from backends.ir.graph import degree, depends, flat, free_symbols, kinds, substitute
from backends.ir.linalg import connected, matmul, sandwich, zeros
from backends.ir.sources import Noise
from backends.ir.system import DT, SDE, TIME, Layout, LinearBlock

_DT, _TIME = symbol("row", DT), symbol("row", TIME)


@dataclass(frozen=True)
class Stepped:
    """The next state and, where it is an increment, the observation, both in terms of sources."""

    transition: np.ndarray
    observation: np.ndarray
    blocks: tuple[LinearBlock, ...]
    substepped: bool


def read_increments(increments: dict[int, Expr], names: list[str], drivers: np.ndarray, noise: Noise) -> SDE:
    """Split each increment into drift, diffusion and jumps. `names` has one entry a component."""
    counts = flat(source.symbols for source in noise.sources if source.name == "poisson")
    differentials = flat([_DT, drivers, counts])
    values = as_exprs([increments.get(i, ZERO) for i in range(len(names))])
    for name, value, rest in zip(names, values, substitute(values, differentials, 0), strict=True):
        if degree(value, differentials) > 1 or rest is not ZERO:
            raise SpecError(
                f"the increment of {name} must be a sum of terms, each with exactly one factor of "
                "step.dt, step.brownian(...) or step.jumps(...)"
            )
    slopes = jacobian(values, [_DT, drivers])
    return SDE(tuple(increments), slopes[:, 0], slopes[:, 1:], substitute(values, [_DT, drivers], 0))


def discretise(sde: SDE, laws: np.ndarray, drivers: np.ndarray, layout: Layout, noise: Noise) -> Stepped:
    """`laws` holds the next value of each state that was given as a law and not as an increment."""
    size = len(laws)
    drift, loadings, jumps, measurement = _with_integrals(sde, size, layout, free_symbols(laws), drivers)
    x = symbols("state", len(drift))
    start = x.copy()
    for i, (column, _) in enumerate(measurement.integrals):
        start[size + i] = select(layout["restart"][column], 0, x[size + i])
    equations = [i for i in sde.equations if i < size] + list(range(size, len(x)))

    moved = np.concatenate([laws, zeros(len(x) - size)])
    blocks: list[LinearBlock] = []
    exact = _exact_blocks(equations, x, drift, loadings, jumps, drivers, free_symbols(laws))
    for own in exact:
        matrix, offset = jacobian(drift[own], x[own]), substitute(drift[own], x[own], 0)
        rate = sandwich(loadings[own], as_exprs(np.eye(len(drivers))))
        if len(own) == 1:
            moved[own] = _solve_scalar(matrix[0, 0], offset[0], rate[0, 0], start[own], noise)
        else:
            blocks.append(LinearBlock(matrix, offset, rate, sum(block.width for block in blocks)))
            moved[own] = _solve_block(blocks[-1], start[own], noise)

    shocks = as_exprs([sqrt(_DT) * noise.gaussian(1)[0] for _ in drivers])
    rest = [i for i in equations if not any(i in own for own in exact)]
    for i in rest:
        moved[i] = start[i] + drift[i] * _DT + total(loadings[i] * shocks) + jumps[i]
    reading = zeros(len(measurement.rates))
    for column, constant in enumerate(measurement.rates):
        parts = {role: x[size + i] for i, (at, role) in enumerate(measurement.integrals) if at == column}
        variance = constant * layout["gap"][column] + parts.get("variance", ZERO)
        reading[column] = parts["signal"] + sqrt(variance) * noise.gaussian(1)[0]
    varying = depends([drift, loadings], _TIME)
    return Stepped(substitute(moved, drivers, shocks), reading, tuple(blocks), bool(rest) or varying)


@dataclass(frozen=True)
class _Measurement:
    #: The series and the role, "signal" or "variance", of each appended state.
    integrals: list[tuple[int, str]]
    #: The constant variance rate of each series' own noise.
    rates: list[Expr]


def _with_integrals(
    sde: SDE, size: int, layout: Layout, in_laws: set[Expr], drivers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, _Measurement]:
    """Move the noise that an observed series shares with nothing out of its integral, into the reading."""
    drift, loadings, jumps = list(sde.drift), sde.loadings.copy(), list(sde.jumps)
    series = range(len(drift) - size)
    measurement = _Measurement([(column, "signal") for column in series], [])
    for column in series:
        constant, moving, row = list[Expr](), list[Expr](), loadings[size + column]
        for k, loading in enumerate(row):
            private = sum(entry is not ZERO for entry in sde.loadings[:, k]) == 1 and drivers[k] not in in_laws
            if private and (kinds(loading) <= {"param"} or "state" in kinds(loading)):
                (moving if "state" in kinds(loading) else constant).append(square(loading))
                row[k] = ZERO
        measurement.rates.append(total(constant))
        if moving:
            measurement.integrals.append((column, "variance"))
            drift.append(total(moving))
            jumps.append(ZERO)
    loadings = np.concatenate([loadings, zeros(len(drift) - len(loadings), len(drivers))])
    return as_exprs(drift), loadings, as_exprs(jumps), measurement


def _exact_blocks(
    equations: list[int],
    x: np.ndarray,
    drift: np.ndarray,
    loadings: np.ndarray,
    jumps: np.ndarray,
    drivers: np.ndarray,
    in_laws: set[Expr],
) -> list[list[int]]:
    """Groups of linear equations that read no other state, and share no driver with another equation."""
    used = {i: {d for d, loading in zip(drivers, loadings[i], strict=True) if loading is not ZERO} for i in equations}
    reads = {i: free_symbols(drift[i]) & set(x) for i in equations}
    linear = {
        i
        for i in equations
        if jumps[i] is ZERO
        and degree(drift[i], x) <= 1
        and not depends(loadings[i], x)
        and "source" not in kinds([drift[i], loadings[i]])
    }
    while True:
        outside = in_laws.intersection(drivers).union(*(used[i] for i in equations if i not in linear))
        closed = {i for i in linear if reads[i] <= set(x[sorted(linear)]) and used[i].isdisjoint(outside)}
        if closed == linear:
            break
        linear = closed
    members = sorted(linear)
    return [[members[k] for k in group] for group in connected({x[i]} | reads[i] | used[i] for i in members)]


def _solve_scalar(slope: Expr, offset: Expr, rate: Expr, start: np.ndarray, noise: Noise) -> np.ndarray:
    growth = slope * _DT
    spread = sqrt(rate * _DT * exprel(2 * growth))
    return as_exprs(exp(growth) * start + offset * _DT * exprel(growth) + spread * noise.gaussian(1))


def _solve_block(block: LinearBlock, start: np.ndarray, noise: Noise) -> np.ndarray:
    n = len(start)
    table = symbols("table", block.width, block.start)
    shift = table[n * n : n * n + n]
    step, covariance, factor = np.delete(table, slice(n * n, n * n + n)).reshape(3, n, n)
    # Entries that the pattern of the equations forces to 0 or 1 are written so, which thins every kernel.
    linked = np.vectorize(lambda entry: entry is not ZERO)(block.matrix)
    reach = np.linalg.matrix_power(linked | np.eye(n, dtype=bool), n)
    noisy = reach @ np.vectorize(lambda entry: entry is not ZERO)(block.rate) @ reach.T
    step = np.where(reach, step, zeros())
    for i in np.flatnonzero(~np.diagonal(linked @ reach)):
        step[i, i] = ONE
    shift = np.where(reach @ np.array([entry is not ZERO for entry in block.offset]), shift, zeros())
    lower = np.tri(n, dtype=bool)
    covariance = np.where(noisy, np.where(lower, covariance, covariance.T), zeros())
    return matmul(step, start) + shift + noise.gaussian(covariance, np.where(lower, factor, zeros()))
