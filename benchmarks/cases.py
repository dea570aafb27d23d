"""What is timed, against whom, and the ratio aimed at.

To add a case, list it in `CASES` and give each of its contestants a function of the same name.
"""

from dataclasses import dataclass
from typing import Literal

from benchmarks import workloads as w

# exact        job(seed) gives a number or a vector, the same for all to rounding.
# monte_carlo  job(seed) gives a number; means over seeds agree within their error.
# posterior    job(seed) gives {name: chains by draws}. No call is spared, so the function compiles first.
# cold, warm   The function itself gives a number or None. Its whole process is timed, caches empty or full.
type Kind = Literal["exact", "monte_carlo", "posterior", "cold", "warm"]


@dataclass(frozen=True)
class Contestant:
    label: str
    module: str  # in benchmarks.contestants
    environment: str | None = None  # pinned in benchmarks/peers; None is the running interpreter
    function: str | None = None  # None is the case's name
    threads: int = 1


OURS = Contestant("filterzoo", "filterzoo_side")
PARTICLES = Contestant("particles", "particles_side", "particles")
SMCX = Contestant("smcx", "smcx_side", "jax")
DYNAMAX = Contestant("dynamax", "dynamax_side", "jax")
PYMC_EXTRAS = Contestant("pymc-extras", "pymc_extras_side", "pymc-extras")
STATSMODELS = Contestant("statsmodels", "statsmodels_side")
KALMAN = (STATSMODELS, DYNAMAX, PYMC_EXTRAS)


@dataclass(frozen=True)
class Case:
    name: str
    work: str
    kind: Kind
    peers: tuple[Contestant, ...]
    target: float | None = None  # the best peer's time over ours
    ours: Contestant = OURS
    steps: int = 1  # a job's time is divided by this
    clock: Literal["CPU", "wall"] = "CPU"


RETURNS = f"{w.RETURN_ROWS} {w.returns_source()}"
BOOTSTRAP = f"Bootstrap log-likelihood, {w.PARTICLES:,} particles"
SCORE = f"Kalman log-likelihood and gradient, {w.LINEAR_ROWS:,} simulated rows"
FIRST = f"First log-likelihood of a local linear trend in a new process, {w.LINEAR_ROWS:,} simulated rows"

CASES = (
    Case("bootstrap", f"{BOOTSTRAP}: volatility model, {RETURNS}", "monte_carlo", (PARTICLES, SMCX), 20),
    Case(
        "bootstrap_five",
        f"{BOOTSTRAP}: five nonlinear states, {w.RETURN_ROWS} simulated rows",
        "monte_carlo",
        (PARTICLES, SMCX),
        10,
    ),
    Case(
        "threads",
        f"Bootstrap log-likelihood, a million particles: volatility model, 200 {w.returns_source()}",
        "exact",
        (Contestant("filterzoo, one thread", "filterzoo_side", function="one_thread"),),
        1.7,
        Contestant("filterzoo, two threads", "filterzoo_side", threads=2),
        clock="wall",
    ),
    Case("kalman_trend", f"{SCORE}: local linear trend", "exact", KALMAN, 100),
    Case("kalman_yields", f"{SCORE}: 3 states, 17 series, 23 parameters", "exact", KALMAN, 20),
    Case("kalman_seasonal", f"{SCORE}: trend and seasonal, 13 states", "exact", KALMAN, 5),
    Case(
        "posterior",
        f"Volatility posterior, {RETURNS}",
        "posterior",
        (
            Contestant("PyMC with nutpie, scan", "pymc_side"),
            Contestant("PyMC with nutpie, no scan", "pymc_side", function="posterior_doubling"),
        ),
        200,
    ),
    Case("pmmh", f"Volatility posterior by particle MCMC, {RETURNS}", "posterior", (PARTICLES,)),
    Case("cold_start", f"{FIRST}: cold caches", "cold", (PYMC_EXTRAS,), 5),
    Case("warm_start", f"{FIRST}: warm caches", "warm", (Contestant("import pymc", "pymc_side"),), 1 / 1.5),
    Case(
        "online_kalman",
        "One online update: local level, simulated rows",
        "exact",
        (STATSMODELS,),
        steps=w.LINEAR_ROWS,
    ),
    Case(
        "online_particle",
        f"One online update: volatility model, {w.ONLINE_PARTICLES:,} particles, {RETURNS}",
        "monte_carlo",
        (PARTICLES,),
        steps=w.RETURN_ROWS,
    ),
)
