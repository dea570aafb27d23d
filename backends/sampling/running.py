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
    mcse: np.ndarray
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
    # The logarithms of the weights' sums, and of their squares', as [end, row].
    sums, squares = np.full((2, 2, target.rows + 1 - start), -np.inf)
    each = int(np.clip(_NUMBERS_AT_ONCE // target.rows, 1, 128))
    groups = enumerate([possible[possible < half], possible[possible >= half]])
    for end, part in ((end, own[at : at + each]) for end, own in groups for at in range(0, len(own), each)):
        terms = target.run.map(lambda i: _terms(target, thetas[i]), part.tolist())
        weights = np.cumsum(np.column_stack([prior[part] - source[part], terms]), axis=1)[:, start:]
        top, last[part] = np.nan_to_num(weights.max(axis=0), neginf=0), weights[:, -1]
        scaled = np.exp(weights - top)
        sums[end] = np.logaddexp(sums[end], np.log(scaled.sum(axis=0)) + top)
        squares[end] = np.logaddexp(squares[end], np.log((scaled**2).sum(axis=0)) + 2 * top)
        target.run.tick()
    total = np.logaddexp.reduce(sums)
    shares, unevenness = np.exp(sums - total), np.exp(squares - 2 * total).sum(axis=0)
    # Each end gives a fixed number of draws, so only the spread within each adds to the error.
    mcse = np.sqrt(np.maximum(unevenness - (shares**2).sum(axis=0) / half, 0) * half / (half - 1))
    return _Stretch(total - np.log(len(points)), np.nan_to_num(1 / unevenness), mcse, points, last)


def _earlier(target: Target, later: Proposal, rows: int, tune: int | None) -> Proposal:
    """A proposal for the target, from one that has seen `rows` rows and is narrower for it."""
    widening = np.sqrt(rows / target.rows)
    flows = tuple(Flow.gaussian(flow.centre, widening * flow.factor) for flow in later.flows)
    adapted = adapt(target, replace(later, flows=flows), tune)
    if adapted.acceptance < _POOR_ACCEPTANCE:
        adapted = max(adapted, warm_up(target, None, tune).adapted, key=lambda one: one.acceptance)
    return replace(adapted.proposal, tail=_TAIL_SHARE)


def _stretches(target: Target, count: int, tune: int | None) -> list[_Stretch]:
    """In the order of the rows. They are found from the last backwards, where the posterior only widens."""
    stop, cuts, done = target.rows, 0, list[_Stretch]()
    proposals = {stop: replace(warm_up(target, None, tune).adapted.proposal, tail=_TAIL_SHARE)}
    while stop:
        target.run.stage("Weighing draws along the rows", target.rows)
        target.run.tick(target.rows - stop)
        start, cut = max((end for end in proposals if end < stop), default=0), stop // _GROWTH
        if cut <= start or stop <= _FIRST_ROWS:
            found = _weigh(target.first_rows(stop), start, [proposals.get(start), proposals[stop]], count)
            inside = found.effective[1:-1]
            if inside.min(initial=count) >= _EVEN * count or cuts == _MOST_CUTS:
                done, stop = [found, *done], start
                continue
            cut, cuts = start + 1 + int(inside.argmin()), cuts + 1
        proposals[cut] = _earlier(target.first_rows(cut), proposals[stop], stop, tune)
    return done


def estimate(target: Target, count: int, tune: int | None) -> Running:
    """With `count` draws a stretch."""
    stretches, terms, so_far = _stretches(target, count, tune), [], 0.0
    if not all(one.effective.all() for one in stretches):
        raise ValueError("every draw has a likelihood of zero; check the priors, or raise draws=")
    for one in stretches:
        # Two stretches estimate the evidence where they meet. Sharing out their gap keeps errors from adding up.
        own = np.diff(one.log_evidence)
        observed = np.abs(own) > 1e-12
        terms.append(observed * (own + (one.log_evidence[0] - so_far) / max(observed.sum(), 1)))
        so_far += terms[-1].sum()
    effective = np.concatenate([one.effective[1:] for one in stretches])
    last, worst, doubts = stretches[-1], int(effective.argmin()), []
    if effective[worst] < min(_FEW, count / 4):
        doubts.append(
            f"a few draws carry the evidence at row {worst} ({effective[worst]:.0f} effective of {count}), so it "
            "may be too low there and its mcse too small; raise draws= or tune="
        )
    mcse = np.concatenate([one.mcse[1:] for one in stretches])
    return Running(np.concatenate(terms), mcse, last.points, last.log_weights, doubts)
