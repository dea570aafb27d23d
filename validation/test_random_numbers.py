"""Standard tests of the random numbers, along each axis that a filter walks: particles, steps, slots and seeds."""

import numpy as np
import pytest
from scipy import special, stats

from backends.codegen.calls import subkey
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import symbols
from zoo.inference.task import key_for

SIDE, SLOTS = 256, 8
#: A family-wise level of 1% over the 8 streams and their 14 tests.
LEVEL = 0.01 / (8 * 14)


def uniforms(kind, key, count):
    draws = compile_kernel(symbols(kind, SLOTS))(count=count, key=key)
    return special.ndtr(draws) if kind == "normal" else draws


def stream(kind, axis):
    """Half a million uniforms, in which neighbours differ by one along the axis."""
    if axis == "particles":
        return uniforms(kind, key_for(0), SIDE**2).ravel()
    if axis == "slots":
        return uniforms(kind, key_for(1), SIDE**2).T.ravel()
    keys = [subkey(key_for(2), k) if axis == "steps" else subkey(key_for(k), 0) for k in range(SIDE)]
    return np.stack([uniforms(kind, key, SIDE) for key in keys], axis=-1).ravel()


def normal_p(z):
    return 2 * stats.norm.sf(abs(z))


def cells(u, dimensions, bins):
    tuples = (u[: len(u) // dimensions * dimensions] * bins).astype(int).reshape(-1, dimensions)
    return tuples @ bins ** np.arange(dimensions)


def p_values(u):
    """Knuth's (1997) frequency, serial, gap, permutation, maximum and collision tests, and correlations."""
    n = len(u)
    found = {"Kolmogorov-Smirnov": stats.kstest(u, "uniform").pvalue}
    for dimensions, bins in ((1, 4096), (2, 64), (3, 16), (6, 4)):
        found[f"serial {dimensions}"] = stats.chisquare(np.bincount(cells(u, dimensions, bins), minlength=4096)).pvalue
    for lag in (1, 2, 8):
        found[f"lag {lag}"] = normal_p(np.corrcoef(u[lag:], u[:-lag])[0, 1] * np.sqrt(n))
    size = np.abs(u - 0.5)
    found["sizes"] = normal_p(np.corrcoef(size[1:], size[:-1])[0, 1] * np.sqrt(n))
    gaps = np.minimum(np.diff(np.flatnonzero(u < 0.125)) - 1, 40)
    shares = np.append(0.125 * 0.875 ** np.arange(40), 0.875**40)
    found["gaps"] = stats.chisquare(np.bincount(gaps), shares * len(gaps)).pvalue
    orders = np.unique(u.reshape(-1, 4).argsort(axis=1) @ 4 ** np.arange(4), return_counts=True)[1]
    found["permutations"] = stats.chisquare(orders).pvalue
    found["maxima"] = stats.kstest(u.reshape(-1, 8).max(axis=1) ** 8, "uniform").pvalue
    balls = cells(u, 2, 2**13)
    expected = len(balls) + 2**26 * np.expm1(len(balls) * np.log1p(-(2.0**-26)))
    found["collisions"] = normal_p((len(balls) - len(np.unique(balls)) - expected) / np.sqrt(expected))
    power = np.abs(np.fft.rfft(u - 0.5)[1:-1]) ** 2 / (n / 12)
    found["spectrum"] = -np.expm1(len(power) * np.log1p(-np.exp(-power.max())))
    return found


@pytest.mark.parametrize("axis", ["particles", "steps", "slots", "seeds"])
@pytest.mark.parametrize("kind", ["uniform", "normal"])
def test_the_stream_passes(kind, axis):
    assert {name: p for name, p in p_values(stream(kind, axis)).items() if p < LEVEL} == {}


def test_the_battery_fails_randu():
    state, values = 1, []
    for _ in range(SLOTS * SIDE**2):
        state = state * 65539 % 2**31
        values.append(state / 2**31)
    assert p_values(np.array(values))["serial 3"] < LEVEL


def test_the_normal_tails_hold_their_mass():
    kernel, edges = compile_kernel(symbols("normal", 2)), np.array([3, 3.5, 4, 4.5, 5, np.inf])
    counts, total = np.zeros(len(edges) - 1), 200 * 2 * 500_000
    for key in range(200):
        sizes = np.abs(kernel(count=500_000, key=key))
        assert sizes.min() > 0
        counts += np.histogram(sizes[sizes > 3], edges)[0]
    expected = -2 * total * np.diff(stats.norm.sf(edges))
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts)) > 1e-3
