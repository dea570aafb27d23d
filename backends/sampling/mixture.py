"""The mixture, in equal parts, of filters run at several values of the parameters."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from backends.engine.base import LEVELS, Density, Pass
from backends.sampling.weights import log_mean

_OUTER = float(ndtri(LEVELS[-1]))
_HALVINGS = 22
_NODES = 256


def mix_summaries(parts: np.ndarray) -> np.ndarray:
    """From `parts[part, ..., STATS]`. The mean and the standard deviation are exact.

    Quantiles are those of the mixture, with each part taken as the shifted lognormal law through its own
    three quantiles. That is exact for normal and lognormal parts, and so is the rule for two-valued ones.
    """
    flat = parts.reshape(len(parts), -1, parts.shape[-1])
    with np.errstate(all="ignore"):
        pieces = [_mix(flat[:, at : at + 256]) for at in range(0, flat.shape[1], 256)]
    return np.concatenate([flat[0, :0], *pieces]).reshape(parts.shape[1:])


def _mix(parts: np.ndarray) -> np.ndarray:
    means, sds, quantiles = parts[..., 0], parts[..., 1], parts[..., 2:]
    mean = means.mean(axis=0)
    sd = np.sqrt(np.mean(sds**2 + (means - mean) ** 2, axis=0))
    low, middle, high = (quantiles[..., k, None] for k in range(3))
    below, above = middle - low, high - middle
    skew = np.log(above / below) / _OUTER
    curved = np.isfinite(skew) & (np.abs(skew) > 1e-6)
    stretch = np.expm1(skew * _OUTER) / above
    # A mixture's quantile lies between those of its parts.
    left, right = quantiles.min(axis=0), quantiles.max(axis=0)
    for _ in range(_HALVINGS):
        guess = (left + right) / 2
        offset = guess - middle
        straight = np.where(offset == 0, 0, _OUTER * offset / np.where(offset < 0, below, above))
        z = np.where(curved, np.log1p(np.maximum(offset * stretch, -1)) / skew, straight)
        short = ndtr(z).mean(axis=0) < LEVELS
        left, right = np.where(short, guess, left), np.where(short, right, guess)
    found = np.where(np.isfinite(left + right), (left + right) / 2, np.median(quantiles, axis=0))
    whole = (quantiles == np.rint(quantiles)).all(axis=(0, 2))[:, None]
    least, most = low.min(axis=0), high.max(axis=0)
    two_valued = whole & np.isclose(sd**2, (mean - least[:, 0]) * (most[:, 0] - mean), rtol=1e-6, atol=0)[:, None]
    either = np.where((most - mean[:, None]) >= np.array(LEVELS) * (most - least), least, most)
    return np.column_stack([mean, sd, np.where(two_valued, either, np.where(whole, np.rint(found), found))])


def _mix_densities(parts: list[Density]) -> Density:
    """On nodes placed where the parts have theirs."""
    if all(np.array_equal(part.nodes, parts[0].nodes) for part in parts):
        return Density(parts[0].nodes, np.mean([part.values for part in parts], axis=0))
    steps = len(parts[0].values)
    nodes, values = np.empty((steps, _NODES)), np.zeros((steps, _NODES))
    for t in range(steps):
        own = [(part.nodes[t] if part.nodes.ndim == 2 else part.nodes, part.values[t]) for part in parts]
        held = np.concatenate([x[density >= 1e-7 * density.max()] for x, density in own])
        nodes[t] = np.quantile(held, np.linspace(0, 1, _NODES)) if len(held) else np.nan
        for x, density in own:
            values[t] += np.interp(nodes[t], x, density, left=0, right=0) / len(parts)
    return Density(nodes, values)


def mix(passes: list[Pass], of_row: np.ndarray) -> Pass:
    """Each row's predictive density is the mean of the parts', and is put at the row's own step."""
    edges = np.append(0, of_row[:-1] + 1)
    result = Pass(np.zeros(len(passes[0].log_predictive)), troubles=[t for own in passes for t in own.troubles])
    if any(trouble.fatal for trouble in result.troubles):
        return result
    result.log_predictive[of_row] = log_mean(np.add.reduceat([own.log_predictive for own in passes], edges, axis=1), 0)
    result.summary = mix_summaries(np.array([own.summary for own in passes]))
    if all(own.densities is not None for own in passes):
        held = [own.densities or {} for own in passes]
        result.densities = {k: _mix_densities([own[k] for own in held]) for k in held[0]}
    return result
