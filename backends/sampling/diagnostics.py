"""ArviZ's diagnostics on plain arrays. They are imported when first used, which takes half a second."""

import numpy as np

#: Fewer draws a chain than this have no diagnostics.
SHORTEST = 8


def convergence(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and bulk effective size of each column of `values[chain, draw, column]`."""
    from arviz_stats.base import array_stats

    if len(values) == 1:  # ArviZ wants two chains, so the halves stand for them.
        half = values.shape[1] // 2
        values = values[0, : 2 * half].reshape(2, half, -1)
    axes = {"chain_axis": 0, "draw_axis": 1}
    return array_stats.rhat(values, **axes), array_stats.ess(values, **axes)


def pareto_shape(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail. Above 0.7, their mean converges too slowly to be trusted."""
    from arviz_stats.base import array_stats

    weights = np.exp(log_weights - log_weights.max())
    return float(array_stats.pareto_khat(weights[None], chain_axis=0, draw_axis=1, r_eff=1.0, tail="right"))


def longest_stay(values: np.ndarray) -> tuple[int, int]:
    """The most draws in a row at one point, and their chain."""
    moved = (np.diff(values, axis=1) != 0).any(axis=2)
    stays = [int(np.diff(np.flatnonzero(np.concatenate([[True], own, [True]]))).max()) for own in moved]
    return max(stays), int(np.argmax(stays))
