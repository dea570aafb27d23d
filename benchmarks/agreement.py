"""Checks that the contestants of a case computed the same thing."""

from itertools import combinations

import arviz
import numpy as np

from benchmarks.cases import Kind
from benchmarks.measure import Timing

# Loose enough for the peers' steady-state shortcuts, and the jitter that dynamax adds to covariances.
ROUNDING = 1e-5
# Wide, because the errors are themselves estimated from a few seeds or a short chain.
STANDARD_ERRORS = 5


def _estimate(kind: Kind, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """An answer and its Monte Carlo error."""
    if kind == "posterior":
        draws = [np.array(x) for _, x in sorted(timing.answers[0].items())]
        return np.array([x.mean() for x in draws]), np.array([float(arviz.mcse(x)) for x in draws])
    answers = np.array(timing.answers, dtype=float).reshape(len(timing.answers), -1)
    if kind == "monte_carlo":
        # The log of an unbiased likelihood estimate is low by about half its variance.
        variance = answers.var(axis=0, ddof=1)
        return answers.mean(axis=0) + variance / 2, np.sqrt(variance / len(answers))
    return answers[-1], np.zeros(answers.shape[1])


def describe(kind: Kind, timing: Timing) -> str:
    """The start of an answer, for the progress log."""
    if not timing.answers:
        return ""
    pairs = list(zip(*_estimate(kind, timing), strict=True))[:4]
    return ", ".join(f"{x:.6g} ± {error:.2g}" if error else f"{x:.10g}" for x, error in pairs)


def disagreements(kind: Kind, timings: list[Timing]) -> list[str]:
    """The pairs whose answers differ. NaN agrees with nothing."""
    estimates = [(timing.label, *_estimate(kind, timing)) for timing in timings if timing.answers]
    found = []
    for (one, a, a_error), (other, b, b_error) in combinations(estimates, 2):
        if a.shape == b.shape:
            allowed = ROUNDING * np.maximum(1, np.minimum(abs(a), abs(b)))
            if np.all(abs(a - b) <= allowed + STANDARD_ERRORS * np.hypot(a_error, b_error)):
                continue
        found.append(f"{one} and {other}")
    return found
