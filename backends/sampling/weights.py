"""Importance weights, given by their logarithms. A weight of zero is -inf."""

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one along the last axis. At least one must be positive."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def log_mean(log_weights: np.ndarray, axis: int = -1) -> np.ndarray:
    return np.logaddexp.reduce(log_weights, axis=axis) - np.log(log_weights.shape[axis])


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(normalised(log_weights) ** 2)) if log_weights.max() > -np.inf else 0.0


def acceptance(log_weights: np.ndarray) -> float:
    """The rate at which an independence sampler with these weights would accept."""
    if log_weights.max() == -np.inf:
        return 0.0
    ordered, count = np.sort(normalised(log_weights)), len(log_weights)
    return float(2 * ordered @ np.arange(count)[::-1] / (count - 1))


def tempering(log_weights: np.ndarray, wanted: float, most: float = 1.0, base: np.ndarray | float = 0.0) -> float:
    """The highest power, up to `most`, at which the weights times `base` keep an effective size of `wanted`."""
    if effective_size(base + most * log_weights) >= wanted:
        return most
    low, high = np.log(most) - 100, np.log(most)
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_size(base + np.exp(middle) * log_weights) >= wanted else (low, middle)
    return float(np.exp(low))


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices, in order, each as often on average as its weight says."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (rng.random() + np.arange(count)) / count * edges[-1])
