"""The likelihood on fixed nodes, with the transition worked out once for all the steps that share it.

A node's transition is tabled when mass first reaches it. The pass checks the edges, the spacing and what
the table drops, and starts again with more where a check fails.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf, jit_part
from backends.codegen.calls import call, pointer
from backends.grid import tabled_kernels as at
from backends.grid.fixed_nodes import COARSE, FINE, HOPELESS, IMBALANCE, LEFT, NARROW, RIGHT, TRIES, allowance
from backends.grid.lattice import nodes

#: A node with a smaller share of the mass does not move. The table first drops entries below the second figure.
_NEGLIGIBLE, _CUT = 1e-100, 1e-15
_MOST_NODES, _MOST_TABLED, _MOST_KEPT, _DRAWS = 2048, 2**24, 2**25, 64
#: What is noted of a node's tabled transition: the range of its entries, and how far their sum is from 1.
_FIRST, _END, _LEAK = range(3)


@jit_leaf
def _run(kernel: int, theta: np.ndarray, row: int, points: np.ndarray, out: int, totals: int, key: int) -> None:
    count = points.shape[1]
    call(kernel, pointer(theta, 0), row, 0, 0, pointer(points, 0), out, totals, count, count, count, key, 0)


@jit_leaf
def _weigh(model: np.ndarray, theta: np.ndarray, row: int, points: np.ndarray, out: np.ndarray) -> float:
    """Write the likelihoods over the largest, and return the logarithm of that."""
    count, here = points.shape[1], pointer(out, 0)
    _run(model[at.OBSERVE], theta, row, points, here, pointer(out, count), 0)
    call(model[at.WEIGH], pointer(out, count), 0, 0, 0, here, here, 0, count, count, count, 0, 0)
    return out[count]


@jit_leaf
def _is_still(model: np.ndarray, theta: np.ndarray, row: int, points: np.ndarray, spare: np.ndarray) -> bool:
    call(model[at.STILL], pointer(theta, 0), row, 0, 0, pointer(points, 0), pointer(spare, 0), 0, 1, 1, 1, 0, 0)
    return spare[0] != 0


@jit_leaf
def _run_from(
    kernel: int, theta: np.ndarray, row: int, points: np.ndarray, i: int, first: int, end: int, old: np.ndarray,
    out: int, totals: int,
) -> None:  # fmt: skip
    """A kernel of the move from node `i`, on a range of nodes. `old` is spare."""
    for k in range(len(points) - 1):
        old[k] = points[1 + k, i]
    count, lanes = points.shape[1], pointer(points, first)
    call(kernel, pointer(theta, 0), row, pointer(old, 0), 0, lanes, out, totals, end - first, count, count, 0, 0)


@jit_leaf
def _tabulate(
    kernel: int, theta: np.ndarray, row: int, points: np.ndarray, i: int, size: int, h: float, cut: float,
    old: np.ndarray, column: np.ndarray, notes: np.ndarray,
) -> None:  # fmt: skip
    """It first tries a little more than the range of the node below."""
    count, low, high = len(column), 0, len(column)
    if i >= size and 0 < notes[i - size, _FIRST] < notes[i - size, _END]:
        low, high = max(int(notes[i - size, _FIRST]) - 8 * size, 0), min(int(notes[i - size, _END]) + 8 * size, count)
    while True:
        _run_from(kernel, theta, row, points, i, low, high, old, pointer(column, low), 0)
        first, end, total = count, 0, 0.0
        for j in range(low, high):
            column[j] *= h
            if column[j] > cut:
                first, end, total = min(first, j), j + 1, total + column[j]
        inside = (low == 0 or first >= low + size) and (high == count or end <= high - size)
        if high - low == count or (inside and abs(total - 1) < 1e-6):
            break
        low, high = 0, count
    notes[i, _FIRST], notes[i, _END], notes[i, _LEAK] = first + 1, end, abs(total - 1)


@jit_leaf
def _forward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, forms: np.ndarray, points: np.ndarray, size: int,
    h: float, cut: float, gain: float, table: np.ndarray, notes: np.ndarray, masses: np.ndarray, spare: np.ndarray,
    terms: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """A verdict, and the log-likelihood. `masses` has a row for each step, or one; it ends with their sum."""
    count, tolerance, checked = points.shape[1], allowance(len(values)), model[at.CONTINUOUS]
    halves, weights, last = spare[:2], spare[2], len(masses) - 1
    total, left, right, error, imbalance, surprise = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for t in range(len(values)):
        row, before, after = pointer(values, t * values.shape[1]), masses[min(t - 1, last)], masses[min(t, last)]
        moving = t > 0 and not _is_still(model, theta, row, points, weights)
        if t == 0:
            _run(model[at.START], theta, row, points, pointer(weights, 0), 0, 0)
        for j in range(count):
            halves[0, j], halves[1, j] = 0.0 if moving else before[j] if t else weights[j] * h, 0.0
        for i in range(count if moving else 0):
            if before[i] > _NEGLIGIBLE:
                column, note, share = table[forms[t], i], notes[forms[t], i], before[i]
                if note[_FIRST] == 0:
                    _tabulate(model[at.MOVE], theta, row, points, i, size, h, cut, weights, column, notes[forms[t]])
                # Even and odd nodes give the same prediction only if they resolve the integrand.
                half, error = halves[i // size & 1], error + share * note[_LEAK]
                for k in range(np.uint64(note[_FIRST] - 1), np.uint64(note[_END])):
                    half[k] += share * column[k]
        top = _weigh(model, theta, row, points, weights)
        mass, gap, signed, sign = 0.0, 0.0, 0.0, 1.0
        for node in range(0, count, size):
            for j in range(node, node + size):
                after[j] = (halves[0, j] + halves[1, j]) * weights[j]
                mass, signed = mass + after[j], signed + sign * after[j]
                gap += abs(halves[0, j] - halves[1, j]) * weights[j]
            sign = -sign
        if not (mass > _NEGLIGIBLE * 1e20 and abs(top) < math.inf):
            return (NARROW if abs(top) < math.inf else HOPELESS), 0.0
        scale, term, after[count] = 1 / mass, top + math.log(mass), mass
        total += term
        if len(terms):
            terms[t] = term
        for j in range(count):
            after[j] *= scale
        for r in range(size):
            end = count - 1 - r
            left += max(after[r] * gain, moving * (halves[0, r] + halves[1, r]))
            right += max(after[end] * gain, moving * (halves[0, end] + halves[1, end]))
        error += moving * 0.1 * (gap * scale) * (gap * scale) * (gap * scale)
        imbalance, surprise = imbalance + (signed * scale) * (signed * scale), surprise + scale
        # A tail in the logarithm of a positive state can hold many times its last node.
        if checked and not 30 * (left + right) < tolerance:
            return (LEFT if left > right else RIGHT), 0.0
        if 10 * surprise * cut > tolerance:
            return NARROW, 0.0
        if checked and (error > tolerance or imbalance > IMBALANCE * len(values)):
            return COARSE, 0.0
    return FINE, total


@jit_leaf
def _add_scores(
    kernel: int, theta: np.ndarray, row: int, points: np.ndarray, part: np.ndarray, out: np.ndarray
) -> None:
    _run(kernel, theta, row, points, 0, pointer(part, 0), 0)
    for k in range(len(out)):
        out[k] += part[k]


@jit_part
def _backward(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, forms: np.ndarray, points: np.ndarray,
    table: np.ndarray, notes: np.ndarray, masses: np.ndarray, spare: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """By Fisher's identity, the gradient is the smoothed mean of the scores of every law."""
    count, future, weights, old = points.shape[1], spare[0], spare[1], spare[2]
    pairs, part, rows = np.zeros(table.shape), np.empty(len(out)), np.zeros(len(table), np.int64)
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(count):
        future[j] = 1.0
    for t in range(len(values) - 1, -1, -1):
        row, form = pointer(values, t * values.shape[1]), forms[t]
        _weigh(model, theta, row, points, weights)
        for j in range(count):
            points[0, j] = masses[t, j] * future[j]
            future[j] = weights[j] = weights[j] * future[j] / masses[t, count]
        _add_scores(model[at.SCORE_ROW], theta, row, points, part, out)
        if t == 0:
            _add_scores(model[at.SCORE_START], theta, row, points, part, out)
        for i in range(0 if t == 0 or _is_still(model, theta, row, points, old) else count):
            share, column, pair, mean, rows[form] = masses[t - 1, i], table[form, i], pairs[form, i], 0.0, row
            if share > _NEGLIGIBLE:
                for k in range(np.uint64(notes[form, i, _FIRST] - 1), np.uint64(notes[form, i, _END])):
                    mean, pair[k] = mean + column[k] * weights[k], pair[k] + share * weights[k]
            future[i] = mean
    for form in range(len(table)):
        for i in range(count):
            first, end = int(notes[form, i, _FIRST]) - 1, int(notes[form, i, _END])
            if 0 <= first < end:
                for j in range(first, end):
                    points[0, j] = pairs[form, i, j] * table[form, i, j]
                _run_from(model[at.SCORE_MOVE], theta, rows[form], points, i, first, end, old, 0, pointer(part, 0))
                for k in range(len(out)):
                    out[k] += part[k]


@jit_part
def _first_try(
    model: np.ndarray, theta: np.ndarray, values: np.ndarray, regimes: np.ndarray
) -> tuple[float, float, float]:
    """The ends and the spacing, judged by draws with a fixed key."""
    points = nodes(1, regimes, 0.0, 1.0, (_DRAWS - 1) // regimes.shape[1] + 1)
    count, row = points.shape[1], pointer(values, 0)
    draws = np.empty((2, count + 1))
    _run(model[at.DRAW_START], theta, row, points, pointer(points, count), 0, 1)
    for t in range(1, len(values)):
        row = pointer(values, t * values.shape[1])
        if not _is_still(model, theta, row, points, draws[0]):
            break
    for k in range(2):
        _run(model[at.DRAW_MOVE], theta, row, points, pointer(draws[k], 0), 0, 12345 + 67891 * k)
    low, high, step = math.inf, -math.inf, 0.0
    for j in range(count):
        low, high = min(low, points[1, j]), max(high, points[1, j])
        step += math.log(abs(draws[0, j] - draws[1, j])) / count
    return low - 0.8 * (high - low), high + 0.8 * (high - low), min(0.9 * math.exp(step), (high - low) / 8)


@jit
def tabled_likelihood(
    theta: np.ndarray, out: np.ndarray, model: np.ndarray, regimes: np.ndarray, values: np.ndarray, forms: np.ndarray,
    terms: np.ndarray,
) -> float:  # fmt: skip
    """NaN where the moving grid must take over. The gradient goes to `out`, and each step's share to `terms`.

    Either may be empty.
    """
    size, cut, kinds, kept = regimes.shape[1], _CUT, 0, len(values) if len(out) else 1
    low, high, h = _first_try(model, theta, values, regimes) if model[at.CONTINUOUS] else (0.0, 0.5, 1.0)
    gain = 1.0
    for form in forms:
        kinds = max(kinds, form + 1)
    for _ in range(TRIES):
        most = ((high - low) / h + 1) * size
        if not (0 < most < _MOST_NODES and kinds * most * most < _MOST_TABLED and kept * most < _MOST_KEPT):
            break
        points = nodes(1, regimes, low, h, int((high - low) / h) + 1)
        count = points.shape[1]
        table, notes = np.empty((kinds, count, count)), np.zeros((kinds, count, 3))
        masses, spare = np.empty((kept, count + 1)), np.empty((3, count + len(points)))
        verdict, value = _forward(
            model, theta, values, forms, points, size, h, cut, gain, table, notes, masses, spare, terms
        )
        if verdict == FINE and len(out):
            _backward(model, theta, values, forms, points, table, notes, masses, spare, out)
        if verdict == FINE:
            return value
        if verdict == HOPELESS or (verdict == NARROW and cut < _NEGLIGIBLE):
            break
        low, high = low - (verdict == LEFT) * (high - low) / 2, high + (verdict == RIGHT) * (high - low) / 4
        # Data that pull the filter to an edge can pull the smoother further.
        gain *= 100.0 if verdict in (LEFT, RIGHT) else 1.0
        h, cut = h * (0.7 if verdict == COARSE else 1.0), cut * (cut if verdict == NARROW else 1.0)
    return math.nan
