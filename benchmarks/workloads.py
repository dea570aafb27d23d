"""The data and parameter values of every case. NumPy only, so that every environment can import it."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("FILTERZOO_DATA", ROOT.parent / "shared" / "data"))
STERLING = DATA / "tidy" / "gbpusd_1981_1985_returns.csv"

PARTICLES = 10_000
ONLINE_PARTICLES = 1_000
PMMH_PARTICLES = 300
RETURN_ROWS = 945
LINEAR_ROWS = 1_000

# Volatility: x' ~ N(RHO x, SIGMA²) from its stationary law, and y ~ N(0, exp(x + GAMMA)).
RHO, SIGMA, GAMMA = 0.975, 0.16, -0.9
RHO_BETA = (20.0, 1.5)  # prior of (rho + 1) / 2
VARIANCE_INVERSE_GAMMA = (2.5, 0.025)  # prior of sigma²
GAMMA_NORMAL = (0.0, 10.0)

# Five volatility factors in a ring, each pushed by the next. They start as N(0, RING_START²), then
# x[i]' ~ N(RING_RHO x[i] + RING_PUSH tanh(x[(i + 1) % 5]), RING_SIGMA²), and y ~ N(0, exp(sum(x) + GAMMA)).
RING_STATES, RING_RHO, RING_PUSH, RING_SIGMA, RING_START = 5, 0.85, 0.1, 0.1, 0.2


def returns_source() -> str:
    return "demeaned sterling returns" if STERLING.exists() else "simulated returns"


def returns() -> np.ndarray:
    """The demeaned sterling series where it is present, else a simulation of the volatility model."""
    if STERLING.exists():
        y = np.loadtxt(STERLING, delimiter=",", skiprows=1, usecols=1)
        return y - y.mean()
    rng = np.random.default_rng(1)
    x = np.empty(RETURN_ROWS)
    x[0] = rng.normal(0, SIGMA / np.sqrt(1 - RHO**2))
    for t in range(1, RETURN_ROWS):
        x[t] = rng.normal(RHO * x[t - 1], SIGMA)
    return rng.normal(0, np.exp((x + GAMMA) / 2))


def ring_returns() -> np.ndarray:
    """A simulation of the five-state model."""
    rng = np.random.default_rng(2)
    x = rng.normal(0, RING_START, RING_STATES)
    y = np.empty(RETURN_ROWS)
    for t in range(RETURN_ROWS):
        y[t] = rng.normal(0, np.exp((x.sum() + GAMMA) / 2))
        x = rng.normal(RING_RHO * x + RING_PUSH * np.tanh(np.roll(x, -1)), RING_SIGMA)
    return y


@dataclass(frozen=True)
class Linear:
    """x' = T x + selection @ N(0, state_sd²) and y = design @ x + N(0, noise_sd²), from x ~ N(0, start_sd²).

    T is `transition`, or diag(`ar`) where that is None. Gradients are with respect to `theta`.
    """

    design: np.ndarray
    transition: np.ndarray | None
    selection: np.ndarray
    ar: np.ndarray
    state_sd: np.ndarray
    noise_sd: np.ndarray
    start_sd: float = 3.0

    @property
    def states(self) -> int:
        return self.design.shape[1]

    @property
    def theta(self) -> np.ndarray:
        return np.concatenate([self.ar, self.state_sd, self.noise_sd])

    def split[Vector](self, theta: Vector) -> tuple[Vector, Vector, Vector]:
        """`ar`, `state_sd` and `noise_sd` from any library's vector."""
        first, second = len(self.ar), len(self.ar) + len(self.state_sd)
        return theta[:first], theta[first:second], theta[second:]

    def data(self) -> np.ndarray:
        """Simulated observations: rows by series."""
        rng = np.random.default_rng(3)
        transition = np.diag(self.ar) if self.transition is None else self.transition
        x = rng.normal(0, self.start_sd, self.states)
        y = np.empty((LINEAR_ROWS, len(self.design)))
        for t in range(LINEAR_ROWS):
            y[t] = rng.normal(self.design @ x, self.noise_sd)
            x = transition @ x + self.selection @ rng.normal(0, self.state_sd)
        return y


def _structural(design: np.ndarray, transition: np.ndarray, state_sd: list[float]) -> Linear:
    selection = np.eye(len(design), len(state_sd))
    return Linear(design[None], transition, selection, np.empty(0), np.array(state_sd), np.ones(1))


def _seasonal() -> Linear:
    """Level, slope and the last eleven seasonal effects; twelve in a row sum to noise."""
    transition = np.zeros((13, 13))
    transition[:2, :2] = [[1, 1], [0, 1]]
    transition[2, 2:] = -1
    transition[3:, 2:-1] = np.eye(10)
    return _structural(np.array([1.0, 0, 1] + [0] * 10), transition, [0.5, 0.05, 0.2])


def _nelson_siegel() -> Linear:
    """Level, slope and curvature of yields in percent, less their means, at Diebold and Li's maturities."""
    decay = 0.0609 * np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120])
    slope = -np.expm1(-decay) / decay
    design = np.column_stack([np.ones(17), slope, slope - np.exp(-decay)])
    ar, state_sd = np.array([0.99, 0.95, 0.85]), np.array([0.3, 0.6, 0.9])
    return Linear(design, None, np.eye(3), ar, state_sd, np.linspace(0.2, 0.1, 17))


LEVEL = _structural(np.ones(1), np.eye(1), [0.5])
TREND = _structural(np.array([1.0, 0]), np.array([[1.0, 1], [0, 1]]), [0.5, 0.05])
SEASONAL = _seasonal()
YIELDS = _nelson_siegel()
