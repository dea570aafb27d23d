"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

Parameters are drawn from the prior and data from the model. If `fit` is right, the rank of each true value
among its posterior draws is uniform. Rank plots go to output/calibration/.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from scipy import stats

import zoo
from backends.engine.base import Likelihood
from backends.kalman.engines import Kalman
from tests.specs import NoisyAR
from zoo import models
from zoo.spec.fields import is_prior

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "calibration"
#: Each fit gives this many draws, far enough apart to be nearly independent.
KEPT = 19
#: The chance that any test in this file fails although all is well.
FALSE_ALARM = 0.01


class Case(NamedTuple):
    model: zoo.Model
    times: object
    replicates: int
    options: dict
    spacing: int = 3


def around(typical, spread=0.4):
    return pm.LogNormal.dist(np.log(typical), spread)


def irregular(count, gap):
    return pd.Index(np.cumsum(np.random.default_rng(1).exponential(gap, count)))


AR = NoisyAR(phi=pm.Uniform.dist(-0.9, 0.9), shock=around(1), noise=0.5)
CIR = models.CIRTermStructure(1, 0.5, around([0.05], 0.3), around([0.08], 0.3), -0.1, 0.004, (1.0, 5.0))
DIFFUSION = models.NoisyDiffusion(
    drift=lambda x, pull: -pull * pt.tanh(x), diffusion=lambda x, sd: sd, noise=0.3, pull=around(2), sd=around(1)
)
TRADES = models.Trades(models.GBM(0, around(2e-4)), epsilon=around(2e-4), start=50, start_sd=1e-3)
CASES = {
    "volatility": Case(models.StochasticVolatility(gamma=pm.Normal.dist(0, 1)), 60, 60, {}),
    "linear": Case(
        models.OrnsteinUhlenbeck(around(1), pm.Normal.dist(0, 1), around(1), 0.3), irregular(40, 0.5), 80, {}
    ),
    "memory": Case(models.MemoryNoise(around(2), around(1), around(1)), irregular(60, 0.3), 80, {}),
    "CIR": Case(CIR, pd.Index(np.arange(12) / 4), 30, {"tune": 60}),
    "intensity": Case(models.DynamicPoisson(around(5), pm.Beta.dist(8, 3), 1.5), 25, 40, {"method": "particle"}),
    "diffusion": Case(DIFFUSION, pd.Index(np.arange(20) / 4), 40, {"method": "particle"}),
    "trades": Case(TRADES, irregular(30, 2.0), 40, {}),
    "squeeze": Case(AR, 30, 60, {}, spacing=30),
    "nuts": Case(AR, 30, 40, {"sampler": "nuts"}),
    "metropolis": Case(AR, 30, 60, {"sampler": "metropolis"}),
    "pseudo_marginal": Case(AR, 30, 80, {"sampler": "pseudo_marginal"}),
    "correlated": Case(AR, 30, 40, {"sampler": "correlated", "method": "particle", "particles": 8}),
    "particle_gibbs": Case(AR, 30, 40, {"sampler": "particle_gibbs"}),
    "smc2": Case(AR, 30, 40, {"sampler": "smc2", "method": "particle", "particles": 32}, spacing=6),
    "augmentation": Case(AR, 30, 100, {"sampler": "augmentation", "method": "particle", "particles": 10_000}),
}


def priors(model):
    return {name: value for name, value in model.parameters.items() if is_prior(value)}


def at(model, values):
    """The model at these values, some of which may belong to its `value`."""
    inner = {name.removeprefix("value_"): x for name, x in values.items() if name.startswith("value_")}
    outer = {name: x for name, x in values.items() if not name.startswith("value_")}
    return model.replace(**outer, **({"value": model.value.replace(**inner)} if inner else {}))


def ranks_of(case):
    """By parameter, one rank a replicate. No replicate is left out, whatever it warns of."""
    rng, laws = np.random.default_rng(1), priors(case.model)
    drawn = {name: pm.draw(law, case.replicates, rng, mode="FAST_COMPILE") for name, law in laws.items()}
    ranks = {name: [] for name in laws}
    for k in range(case.replicates):
        data = zoo.simulate(at(case.model, {name: drawn[name][k] for name in laws}), case.times, seed=rng)
        with warnings.catch_warnings(action="ignore", category=zoo.ReliabilityWarning):
            fit = zoo.fit(
                case.model, data, draws=KEPT * case.spacing, chains=1, seed=rng, cores=1, progress=False, **case.options
            )
        for name in laws:
            ranks[name].append(int(np.sum(fit["posterior"][name].to_numpy()[0, :: case.spacing] < drawn[name][k])))
    return {name: np.array(own) for name, own in ranks.items()}, f"{fit.attrs['method']}, {fit.attrs['sampler']}"


def p_values(ranks):
    """Of a shift, of a wrong width, and of any other shape. Jitter makes uniform ranks exactly uniform numbers."""
    uniform = (ranks + np.random.default_rng(2).random(len(ranks))) / (KEPT + 1)
    z = stats.norm.ppf(uniform)
    width = stats.chi2(len(z)).cdf(z @ z)
    return 2 * stats.norm.sf(abs(z.sum()) / np.sqrt(len(z))), 2 * min(width, 1 - width), stats.kstest(z, "norm").pvalue


#: Bonferroni's bound, over three tests of each parameter of each case.
LEVEL = FALSE_ALARM / (3 * sum(len(priors(case.model)) for case in CASES.values()))


def least_p_value(label, case):
    ranks, how = ranks_of(case)
    figure = Figure((3.2 * len(ranks), 2.8), layout="constrained")
    figure.suptitle(f"{label} ({how}), {case.replicates} simulated data sets", fontsize=10)
    for axes, (name, own) in zip(figure.subplots(1, len(ranks), sharey=True), ranks.items(), strict=True):
        axes.axhspan(*stats.binom(len(own), 0.1).interval(0.99), color="0.88", label="99% of uniform bars")
        axes.hist(own, np.arange(0, KEPT + 2, 2) - 0.5, rwidth=0.9)
        axes.set(xlabel=f"rank of {name}", xticks=[0, KEPT // 2, KEPT])
    figure.axes[0].set_ylabel("data sets")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), fontsize=8, frameon=False, loc="outside lower center")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / f"{label}.png")
    least = min(min(p_values(own)) for own in ranks.values())
    print(f"{label} ({how}): least p-value {least:.2g}, against {LEVEL:.1g}")
    return least


@pytest.mark.parametrize("label", CASES)
def test_ranks_are_uniform(label):
    assert least_p_value(label, CASES[label]) > LEVEL


BIASES = {
    "shifted": lambda value, theta: value(theta * [1, 1.15, 1], 0),
    "overconfident": lambda value, theta: 3 * value(theta, 0),
}


@pytest.mark.parametrize("fault", BIASES)
def test_a_biased_likelihood_fails(fault, monkeypatch):
    honest = Kalman.likelihood

    def biased(engine, steps):
        value = honest(engine, steps).value
        return Likelihood(lambda theta, key: BIASES[fault](value, theta))

    monkeypatch.setattr(Kalman, "likelihood", biased)
    assert least_p_value(f"deliberately {fault}", Case(AR, 30, 60, {})) < LEVEL
