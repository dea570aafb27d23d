"""The samplers by name, and the choice among them."""

from __future__ import annotations

import math
from typing import NamedTuple

from backends.ir.errors import Unsupported
from backends.sampling import augmentation, correlated, gibbs, independence, metropolis, nuts
from backends.sampling.chains import Draws
from backends.sampling.noisy import Resize, locate, particles_of
from backends.sampling.sequential import Population
from backends.sampling.target import Target
from backends.sampling.warmup import Warm, warm_up

SAMPLERS = (
    "independence", "nuts", "metropolis", "pseudo_marginal", "correlated", "particle_gibbs", "smc2", "augmentation",
)  # fmt: skip
#: Those that estimate the likelihood, or do without it, and so need a particle engine.
PARTICLE_SAMPLERS = ("pseudo_marginal", "correlated", "particle_gibbs", "augmentation")
#: Below this acceptance rate, `auto` gives up the independence sampler.
_POOR, _POOR_WITH_NOISE = 0.45, 0.25
_LONG_STAY = 6
_NUTS_TUNING = 400


class Plan(NamedTuple):
    draws: int
    chains: int
    #: The evaluations of the likelihood that adapting the proposal may take. None is as many as help.
    tune: int | None = None
    #: The moves between draws. None is enough for the draws to be worth about a third of their number.
    thin: int | None = None


def _efficiency(warm: Warm) -> float:
    """Roughly, the independence sampler's effective draws a move."""
    rate = max(warm.adapted.acceptance, 0.01)
    return rate / (2 - rate)


def _thinning(warm: Warm) -> int:
    return min(math.ceil((0.4 if warm.target.noisy else 0.3) / _efficiency(warm)), 10)


def _independence(warm: Warm, plan: Plan, *, lazy: bool = False) -> Draws:
    sizes = plan.draws, plan.chains, plan.thin or _thinning(warm)
    return independence.sample(warm.target, warm.adapted, *sizes, extend=plan.thin is None, lazy=lazy)


def _metropolis(warm: Warm, plan: Plan) -> Draws:
    walk = 0.25 / warm.target.size / (1 + warm.noise**2)
    thin = plan.thin or min(math.ceil(0.5 / (_efficiency(warm) / 2 + walk)), 10 if warm.target.noisy else 40)
    return metropolis.sample(warm.target, warm.adapted, plan.draws, plan.chains, thin)


def _nuts(warm: Warm, plan: Plan) -> Draws:
    starts = warm.adapted.resample(plan.chains, warm.target.run.rng("nuts"))[0]
    return nuts.sample(warm.target, warm.adapted.proposal.main, starts, _NUTS_TUNING, plan.draws)


def _has_stuck(result: Draws) -> bool:
    """Whether an independence sampler met weights far larger than its warm-up promised."""
    return independence.stays(result)[0] > _LONG_STAY


def _automatic(warm: Warm, plan: Plan) -> tuple[str, Draws]:
    target = warm.target
    if warm.adapted.acceptance >= (_POOR_WITH_NOISE if target.noisy else _POOR):
        result = _independence(warm, plan, lazy=True)
        if result.interrupted or target.noisy or not _has_stuck(result):
            return "independence", result
    return ("nuts", _nuts(warm, plan)) if target.has_gradient else ("metropolis", _metropolis(warm, plan))


def sample(target: Target, resize: Resize, sampler: str, plan: Plan) -> tuple[str, Draws]:
    """The name of the sampler that was used, and its draws."""
    if sampler in PARTICLE_SAMPLERS and not target.noisy:
        raise Unsupported(f"it needs particles, and method {target.engine.name!r} has none")
    if sampler == "nuts" and not target.has_gradient:
        raise Unsupported(f"method {target.engine.name!r} gives no gradient for this model")
    if sampler == "augmentation":
        count = augmentation.PARTICLES if resize else particles_of(target)
        return sampler, augmentation.sample(target, count, plan.draws, plan.chains)
    if sampler == "smc2":
        return sampler, _sequential(target, resize, plan)
    if sampler == "particle_gibbs":
        count = gibbs.PARTICLES if resize else particles_of(target)
        gibbs.conditional_filter(target, count)  # It may not apply, which is better said before the warm-up.
        return sampler, gibbs.sample(warm_up(target, resize, plan.tune), count, plan.draws, plan.chains, plan.thin or 5)
    warm = warm_up(target, resize, plan.tune, least=plan.draws * plan.chains // 6)
    if sampler == "correlated":
        return sampler, correlated.sample(warm, resize, plan.draws, plan.chains, plan.thin or _thinning(warm) + 1)
    if sampler in ("auto", "pseudo_marginal"):
        sampler, result = _automatic(warm, plan)
    else:
        result = {"independence": _independence, "metropolis": _metropolis, "nuts": _nuts}[sampler](warm, plan)
    result.settings |= warm.settings
    result.doubts += warm.doubts
    return "pseudo_marginal" if target.noisy else sampler, result


def absorbed(target: Target, resize: Resize, islands: int, size: int) -> Population:
    """SMC² after the last row. Its filters get the particles that all the data will need."""
    if target.noisy and resize:
        target.run.stage("Choosing the particles")
        target = locate(target, resize)[0]
    population = Population(target, islands, size)
    population.absorb()
    return population


def _sequential(target: Target, resize: Resize, plan: Plan) -> Draws:
    """Each island is a chain."""
    population = absorbed(target, resize, plan.chains, plan.draws)
    population.renew(target.rows, 1.0, target.run.rng("last moves"))
    shape, values = (plan.chains, plan.draws), target.log_prior(population.points) + population.before + population.last
    settings = {"particles": particles_of(population.target)} if target.noisy else {}
    return Draws(population.points.reshape(*shape, -1), {"lp": values.reshape(shape)}, settings, population.doubts)
