"""The evidence of the first rows, for every number of them, by importance sampling in stretches.

A proposal is adapted to the posterior at each end of a stretch of rows, and draws from the two serve every row
between. Where their weights grow uneven the stretch is cut in two. No filter is carried or moved, so for a
likelihood without noise this takes a fraction of the passes that SMC² does.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backends.engine.base import Want
from backends.sampling.flow import Flow
from backends.sampling.proposal import Proposal, adapt
from backends.sampling.target import Target
from backends.sampling.warmup import warm_up
from backends.sampling.weights import log_mean

#: A stretch starts no earlier than this fraction of its end, unless it ends within the first few rows.
_GROWTH, _FIRST_ROWS = 4, 6
#: The share of the draws that must be effective at every row.
_EVEN = 0.08
_MOST_CUTS, _FEW = 40, 20
_POOR_ACCEPTANCE, _TAIL_SHARE = 0.3, 0.2
_NUMBERS_AT_ONCE = 2**22


class Running(NamedTuple):
    #: By row: the log density given the rows before, and the Monte Carlo error of their sum so far.
    log_predictive: np.ndarray
    mcse: np.ndarray
    #: The posterior given all the rows.
    points: np.ndarray
    log_weights: np.ndarray
    doubts: list[str]


class _Stretch(NamedTuple):
    #: For each number of rows from the stretch's start to its end, both included.
    log_evidence: np.ndarray
    effective: np.ndarray
    points: np.ndarray
    log_weights: np.ndarray


def _terms(target: Target, theta: np.ndarray) -> np.ndarray:
    """Each row's log predictive density, and -inf from the first that is impossible."""
    steps, quick = target.steps, target.likelihood.terms
    terms = quick(theta) if quick else None
    if terms is None:
        result = target.engine.advance(theta, None, steps, 0, Want.NOTHING)[1]
        terms = result.log_predictive.copy()
        terms[min((trouble.step for trouble in result.troubles if trouble.fatal), default=len(terms)) :] = -np.inf
    return np.add.reduceat(np.where(np.isfinite(terms), terms, -np.inf), np.append(0, steps.of_row[:-1] + 1))


def _weigh(target: Target, start: int, ends: list[Proposal | None], count: int) -> _Stretch:
    """From `start` rows to all of the target's. An end that is None is the prior."""
    rng, half = target.run.rng("stretch", start, target.rows), -(-count // 2)
    points = np.vstack([target.space.draw(half, rng) if end is None else end.draw(half, rng) for end in ends])
    thetas, prior = target.space(target.fixed, points)
    source = log_mean(np.array([prior if end is None else end.log_density(points) for end in ends]), axis=0)
    possible, last = np.flatnonzero(np.isfinite(prior - source)), np.full(len(points), -np.inf)
    sums, squares = np.full((2, target.rows + 1 - start), -np.inf)
    each = int(np.clip(_NUMBERS_AT_ONCE // target.rows, 1, 128))
    for part in (possible[at : at + each] for at in range(0, len(possible), each)):
        terms = target.run.map(lambda i: _terms(target, thetas[i]), part)
        weights = np.cumsum(np.column_stack([prior[part] - source[part], terms]), axis=1)[:, start:]
        top, last[part] = np.nan_to_num(weights.max(axis=0), neginf=0), weights[:, -1]
        scaled = np.exp(weights - top)
        sums = np.logaddexp(sums, np.log(scaled.sum(axis=0)) + top)
        squares = np.logaddexp(squares, np.log((scaled**2).sum(axis=0)) + 2 * top)
        target.run.tick()
    return _Stretch(sums - np.log(len(points)), np.nan_to_num(np.exp(2 * sums - squares)), points, last)


def _earlier(target: Target, later: Proposal, rows: int, tune: int | None) -> Proposal:
    """A proposal for the target, from one that has seen `rows` rows and is narrower for it."""
    widening = np.sqrt(rows / target.rows)
    flows = tuple(Flow.gaussian(flow.centre, widening * flow.factor) for flow in later.flows)
    adapted = adapt(target, replace(later, flows=flows), tune)
    if adapted.acceptance < _POOR_ACCEPTANCE:
        adapted = max(adapted, warm_up(target, None, tune).adapted, key=lambda one: one.acceptance)
    return replace(adapted.proposal, tail=_TAIL_SHARE)


def estimate(target: Target, count: int, tune: int | None) -> Running:
    """From the last row backwards, with `count` draws a stretch."""
    rows, cuts = target.rows, 0
    proposals: dict[int, Proposal | None] = {0: None}
    proposals[rows] = replace(warm_up(target, None, tune).adapted.proposal, tail=_TAIL_SHARE)
    terms, effective, stop, done = np.zeros(rows), np.zeros(rows), rows, list[_Stretch]()
    while stop:
        target.run.stage("Weighing draws, from the last row back", rows)
        target.run.tick(rows - stop)
        start, later = max(end for end in proposals if end < stop), proposals[stop]
        cut = stop // _GROWTH
        if cut <= start or stop <= _FIRST_ROWS:
            found = _weigh(target.first_rows(stop), start, [proposals[start], later], count)
            inside = found.effective[1:-1]
            if inside.min(initial=count) >= _EVEN * count or cuts == _MOST_CUTS:
                terms[start:stop], effective[start:stop] = np.diff(found.log_evidence), found.effective[1:]
                if done:
                    _close(terms[stop:], len(done[-1].effective) - 1, done[-1].log_evidence[0] - found.log_evidence[-1])
                done.append(found)
                stop = start
                continue
            cut, cuts = start + 1 + int(inside.argmin()), cuts + 1
        assert later is not None
        proposals[cut] = _earlier(target.first_rows(cut), later, stop, tune)
    _close(terms, rows, done[-1].log_evidence[0], only_first=True)
    if not effective.all():
        raise ValueError("every draw has a likelihood of zero; check the priors, or raise draws=")
    size, worst = len(done[0].points), int(effective.argmin())
    doubt = (
        f"a few draws carry the evidence at row {worst} ({effective[worst]:.0f} effective of {size}), so it may be "
        "too low there and its mcse too small; raise draws= or tune="
    )
    mcse = np.sqrt(np.maximum(size / effective - 1, 0) / (size - 1))
    return Running(
        terms, mcse, done[0].points, done[0].log_weights, [doubt] * int(effective[worst] < min(_FEW, size / 4))
    )


def _close(terms: np.ndarray, length: int, gap: float, *, only_first: bool = False) -> None:
    """Two stretches estimate the evidence where they meet. Sharing out their gap keeps errors from adding up."""
    scored = np.flatnonzero(np.abs(terms[:length]) > 1e-12)
    scored = scored if len(scored) else np.flatnonzero(np.abs(terms) > 1e-12)[:1]
    scored = scored[:1] if only_first else scored
    terms[scored] += gap / max(len(scored), 1)
