"""Every model of the zoo against every engine that `explain` offers it. Writes output/engines.md."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import zoo
from zoo import models as m
from zoo.inference.engines import ENGINES, engine_class

ROWS, SEEDS, PARTICLES = 40, 16, 4000
OUTPUT = Path(__file__).resolve().parents[1] / "output" / "engines.md"
_gaps = np.random.default_rng(0).exponential(size=ROWS)
IRREGULAR, SECONDS, REGULAR = np.cumsum(_gaps) / 20, np.cumsum(np.round(3 * _gaps)), np.arange(ROWS) / 50
DAYS = pd.bdate_range("2020-01-01", periods=ROWS)


class Example(NamedTuple):
    model: Any
    times: Any = ROWS
    inputs: Any = None


def daily(kind, *values):
    return Example(kind(0.05, 0.2, *values, time_unit="year"), DAYS)


def trades(value, noise=None):
    model = m.Trades(value, noise, epsilon=2e-4, clustering=(0.06, 0.05, 0.04, 0.1), start=50.0, start_sd=1e-3)
    return Example(model, SECONDS)


EXAMPLES = {
    "ConstantVolatility": Example(m.ConstantVolatility(-0.9)),
    "StochasticVolatility": Example(m.StochasticVolatility(0.95, 0.25, -0.9)),
    "StudentTVolatility": Example(m.StudentTVolatility(0.95, 0.25, -0.9, 6)),
    "LeverageVolatility": Example(m.LeverageVolatility(0.95, 0.25, -0.9, -0.6)),
    "LocalLevel": Example(m.LocalLevel(1, 0.4)),
    "LocalLinearTrend": Example(m.LocalLinearTrend(1, 0.4, 0.1)),
    "DynamicRegression": Example(m.DynamicRegression(["x"], 1, 0.2), inputs={"x": _gaps}),
    "LinearGaussian": Example(
        m.LinearGaussian([[0.8, 0.1], [0, 0.6]], [[1, 0.5], [0, 1]], np.eye(2) / 4, np.eye(2), [0, 0], np.eye(2))
    ),
    "OrnsteinUhlenbeck": Example(m.OrnsteinUhlenbeck(2, 1, 1, 0.3), IRREGULAR),
    "MemorySystem": Example(m.MemorySystem(-2, 1, 5, 5.2, 0.3, -0.5, 0.6, 0.5), IRREGULAR),
    "MemoryMarket": Example(m.MemoryMarket(-2, 1, 0.2, 0.3, 0.5, 0.2), IRREGULAR),
    "MemoryNoise": Example(m.MemoryNoise(0.5, 0.3, 1), IRREGULAR),
    "MemoryOU": Example(m.MemoryOU(0.2, 1.5, 0.8, 1), IRREGULAR),
    "CIRTermStructure": Example(m.CIRTermStructure(1, 0.5, 0.04, 0.1, -0.1, 0.003, maturities=(1, 5, 10)), REGULAR * 4),
    "DynamicPoisson": Example(m.DynamicPoisson(5, 0.9, 1.4)),
    "DynamicDuration": Example(m.DynamicDuration(1, 0.9, 0.45)),
    "NoisyDiffusion": Example(m.NoisyDiffusion(pt.tanh, 1, lambda x: x), REGULAR),
    "NoisyGeometricBrownian": Example(m.NoisyGeometricBrownian(0.05, 0.3, 0.2), REGULAR),
    "FirmValue": Example(m.FirmValue(0.05, 0.3, 0.2), REGULAR),
    "HiddenReturnRate": Example(m.HiddenReturnRate(1, 0.05, 0.3, 0.2), IRREGULAR),
    "ColouredNoise": Example(m.ColouredNoise(1, 1, 1, 2), IRREGULAR),
    "RegimeSwitchingPrice": Example(m.RegimeSwitchingPrice([0.15, 0.4], [[-1, 1], [2, -2]], 0.3), REGULAR),
    "GBM": daily(m.GBM),
    "HullWhite": daily(m.HullWhite, 0.0, 2.0),
    "LogOU": daily(m.LogOU, 4.0, 2.0),
    "GarchDiffusion": daily(m.GarchDiffusion, 4.0, 2.0),
    "Heston": daily(m.Heston, 4.0, 0.4),
    "JumpVolatility": daily(m.JumpVolatility, 20.0, 0.5),
    "FractionalOU": Example(m.FractionalOU(0.7, 1 / 60, 1e-4), np.cumsum(0.5 + _gaps)),
    "Trades": trades(m.GBM(0, 1e-4)),
    "Trades, Heston and FractionalOU": trades(m.Heston(0, 1e-4, 1e-2, 1e-5), m.FractionalOU(0.7, 1 / 60, 3e-5)),
}


class Answer(NamedTuple):
    accuracy: str
    log_likelihood: float
    error: float
    flagged: bool


def answer(example, data, method, accuracy):
    random = engine_class(method).stochastic
    options = {"inputs": example.inputs} | ({"particles": PARTICLES} if random else {})
    with warnings.catch_warnings(record=True, action="always", category=zoo.ReliabilityWarning) as caught:
        runs = [zoo.loglik(example.model, data, method, seed=s, **options) for s in range(SEEDS if random else 1)]
    # It is the likelihood that is estimated without bias, and not its logarithm.
    mean = special.logsumexp(runs) - np.log(len(runs))
    return Answer(accuracy, mean, stats.sem(np.exp(np.array(runs) - mean)) if random else 0.0, bool(caught))


@pytest.fixture(scope="module")
def table():
    rows = {}
    yield rows
    lines = [["model", *ENGINES], ["---"] * (len(ENGINES) + 1)]
    lines += [[name, *(cells.get(method, "") for method in ENGINES)] for name, cells in rows.items()]
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text("".join(f"| {' | '.join(line)} |\n" for line in lines))


def cell(found, reference):
    if found is reference:
        return "reference"
    difference = found.log_likelihood - reference.log_likelihood
    error = np.hypot(found.error, reference.error)
    text = (
        f"{difference:+.3f} ± {error:.3f}" if error > 1e-6 else "=" if abs(difference) < 1e-6 else f"{difference:+.2g}"
    )
    return text + " †" * found.flagged


def test_every_model_has_an_example():
    kinds = {name for name in m.__all__ if isinstance(getattr(m, name), type)}
    assert kinds <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_engines_agree(name, table):
    example = EXAMPLES[name]
    data = zoo.simulate(example.model, example.times, seed=1, inputs=example.inputs)["observed"].to_pandas()
    answers = {
        method: answer(example, data, method, accuracy)
        for method, accuracy in zoo.explain(example.model).engines.items()
    }
    exact = [found for found in answers.values() if found.accuracy == "exact"]
    random = [found for found in answers.values() if found.accuracy == "monte carlo" and not found.flagged]
    reference = exact[0] if exact else min(random, key=lambda found: found.error, default=next(iter(answers.values())))
    table[name] = {method: cell(found, reference) for method, found in answers.items()}
    assert all(np.isfinite(found.log_likelihood) for found in answers.values())
    assert not next(iter(answers.values())).flagged, "auto chose an engine that warns on ordinary data"
    for found in exact + random:
        allowed = 1e-6 + stats.t.isf(1e-4, SEEDS - 1) * np.hypot(found.error, reference.error)
        assert found.log_likelihood == pytest.approx(reference.log_likelihood, abs=allowed), table[name]
