"""The six value models of Huang (2008), fitted and ranked on whole days of trades in cents.

    python -m benchmarks.experiments.trades_evidence FILE [FILE ...] [--thin] [--particles 1000] [--draws 10]

A deterministic stand-in finds each posterior. The evidence is then estimated by importance sampling, on the
likelihood of `rao_blackwell` with binned="matched" or, where the variance is constant, of `moment`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import special, stats

import zoo
from benchmarks.variance_chain import stand_in, typical_volatility
from zoo.inference.task import parameter_vector, prepare
from zoo.spec.fields import is_prior

SPIKES = 4
models = zoo.models
#: A day says nothing of mu. The default prior of nu is too narrow to offset the large kappa that trades ask for.
RIVALS = {
    "GBM": models.Trades(models.GBM(0)),
    "HullWhite": models.Trades(models.HullWhite(0, nu=pm.Normal.dist(0, 0.01))),
    "LogOU": models.Trades(models.LogOU(0)),
    "GarchDiffusion": models.Trades(models.GarchDiffusion(0)),
    "Heston": models.Trades(models.Heston(0)),
    "JumpVolatility": models.Trades(models.JumpVolatility(0)),
    "GBM with FractionalOU": models.Trades(models.GBM(0), models.FractionalOU()),
}
_FAMILIES = {
    "lognormal": lambda mu, sd: stats.lognorm(sd, scale=np.exp(mu)),
    "normal": stats.norm,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "beta": stats.beta,
}


def in_scipy(prior):
    op = prior.owner.op
    return _FAMILIES[op.name](*(float(value.eval(mode="FAST_COMPILE")) for value in op.dist_params(prior.owner)))


def laplace(density, point):
    """The peak and the covariance there, by Newton's method on differences of about one deviation.

    A poor answer biases nothing, and shows as few effective draws.
    """
    size, value = len(point), density(point)
    axes, units = 0.02 * np.eye(size), np.eye(size)
    for _ in range(15):
        up, down = (np.array([density(point + sign * axis) for axis in axes.T]) for sign in (1, -1))
        bend = np.diag(2 * value - up - down)
        for i, j in zip(*np.tril_indices(size, -1), strict=True):
            both = density(point + axes @ (units[i] + units[j]))
            bend[i, j] = bend[j, i] = up[i] + up[j] - both - value
        sizes, turn = np.linalg.eigh(bend)
        local = turn / np.sqrt(np.maximum(np.abs(sizes), 0.1))
        axes, slope = axes @ local, (up - down) / 2 @ local
        step, before = axes @ slope, value
        step /= max(1, np.abs(step).max())
        for _ in range(5):
            if (tried := density(point + step)) > value:
                point, value = point + step, tried
                break
            step /= 3
        if value - before < 0.3 and sizes.min() > 0.3 and sizes.max() < 3:
            break
    return point, axes @ axes.T, value


def first_guess(name, prices):
    sigma, rate = typical_volatility(prices), 0.02
    kappa = {"Heston": 2 * sigma, "LogOU": 1}.get(name, 1.5) * np.sqrt(rate)
    value = {"sigma": sigma, "rho": rate, "rate": rate / 2, "nu": 0.01, "kappa": kappa, "width": 0.9}
    moves = np.log(prices).diff()
    return {f"value_{key}": number for key, number in value.items()} | {"epsilon": moves.std() / 2}


def weigh(name, prices, particles, draws):
    """The log evidence, its error, the effective draws, the stand-in's own figure, and the parameters' peak."""
    model, constant = RIVALS[name], name.startswith("GBM")
    options = {} if constant else {"particles": particles, "binned": "matched"}
    task = prepare(model, prices, "moment" if constant else "rao_blackwell", **options)
    priors = {key: in_scipy(value) for key, value in task.model.parameters.items() if is_prior(value)}
    likelihood, theta = task.engine.likelihood(task.steps).value, parameter_vector(task.model, task.system)
    places = [next(slot.start for slot in task.system.params if slot.name == key) for key in priors]
    rough = None if constant else stand_in(name, prices)

    def values(z):
        """The coordinates are those in which the prior is standard normal."""
        return {key: prior.ppf(special.ndtr(x)) for (key, prior), x in zip(priors.items(), z, strict=True)}

    def log_joint(z, key=0):
        theta[places] = list(values(z).values())
        return likelihood(theta, key) + stats.norm.logpdf(z).sum()

    def guide(z):
        found = rough(**{key.removeprefix("value_"): value for key, value in values(z).items()})
        return np.nan_to_num(found, nan=-1e9, neginf=-1e9) + stats.norm.logpdf(z).sum()

    start = first_guess(name, prices)
    origin = [special.ndtri(prior.cdf(start[key])) if key in start else 0 for key, prior in priors.items()]
    peak, covariance, top = laplace(log_joint if constant else guide, np.array(origin))
    proposal = stats.multivariate_t(peak, covariance, df=10, seed=1)
    points = proposal.rvs(4 * draws if constant else draws)
    weights = np.array([log_joint(z, key) for key, z in enumerate(points, 1)]) - proposal.logpdf(points)
    # The jackknife, since the usual formula cannot exceed 1 however far one draw outweighs the rest.
    without = [special.logsumexp(np.delete(weights, k)) for k in range(len(weights))]
    return (
        special.logsumexp(weights) - np.log(len(weights)),
        np.std(without) * np.sqrt(len(weights) - 1),
        1 / (special.softmax(weights) ** 2).sum(),
        top + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2,
        values(peak),
    )


def rank(path, names, particles, draws, thin):
    cleaned = zoo.finance.clean_trades(zoo.read(path, column="price"), spikes=SPIKES)
    prices = cleaned.prices.groupby(level=0).last() if thin else cleaned.prices
    print(f"\n{Path(path).name}: {cleaned!r}; {len(prices):,} used\n")
    print("| model | log evidence | mcse | effective draws | stand-in | CPU s | posterior mode |\n" + "|---" * 7 + "|")
    found = {}
    for name in names:
        start = time.process_time()
        *_, peak = found[name] = weigh(name, prices, particles, draws)
        numbers = "{:.1f} | {:.1f} | {:.1f} | {:.1f}".format(*found[name][:4])
        mode = ", ".join(f"{key.removeprefix('value_')} {value:.3g}" for key, value in peak.items())
        print(f"| {name} | {numbers} | {time.process_time() - start:.0f} | {mode} |", flush=True)
    print("\nBest first:", ", ".join(sorted(found, key=lambda name: -found[name][0])))
    if "GBM" in found:
        peak = found["GBM"][-1]
        model = models.Trades(models.GBM(0, peak["value_sigma"]), epsilon=peak["epsilon"])
        error = zoo.loglik(model, prices, "moment") - zoo.loglik(model, prices, "grid")
        print(f"At GBM's mode, moment matching less the exact log-likelihood is {error:.1f}.", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", help="tables with a time and a column `price`, one day each")
    parser.add_argument("--models", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--thin", action="store_true", help="keep the last trade of each time stamp")
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10)
    given = parser.parse_args()
    for path in given.files:
        rank(path, given.models, given.particles, given.draws, given.thin)


if __name__ == "__main__":
    main()
