"""Ways to move a particle, each found from the model's graph. All give unbiased likelihoods."""

from __future__ import annotations

import math

import numpy as np

from backends.codegen.random import noise_symbols
from backends.ir.calculus import jacobian, pullback
from backends.ir.errors import Unsupported
from backends.ir.expr import ONE, Expr, as_expr, as_exprs, exp, log, select, sqrt, symbol
from backends.ir.functions import all_of, isnan, maximum, normal_cdf, total
from backends.ir.graph import substitute
from backends.ir.law import Law, gaussian_log_density, masked_covariance
from backends.ir.linalg import dot, ldl, matmul, sandwich, solve_lower, solve_upper
from backends.ir.structure import is_linear_gaussian
from backends.ir.system import System
from backends.smc.move import Move

_NEWTON_STEPS = 3
#: The share of particles that a Laplace proposal leaves to the prior, which keeps the weights bounded.
_DEFENCE = 0.1


def _observed_at(system: System, state: np.ndarray) -> Expr:
    return as_expr(substitute(system.log_observation, system.x, state))


def bootstrap(system: System, law: Law) -> Move:
    return Move(system.x, law.draw, _observed_at(system, law.draw))


def is_conjugate(system: System, law: Law) -> bool:
    return law.is_gaussian and is_linear_gaussian(system.observation, system.x)


def _predicted(system: System, law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a conjugate step: the observation's loadings, and its mean and covariance given the old state."""
    loadings = jacobian(system.observation.mean, system.x)
    mean = substitute(system.observation.mean, system.x, law.mean)
    return loadings, mean, sandwich(loadings, law.covariance) + system.observation.covariance


def optimal(system: System, law: Law) -> Move:
    """The state's exact law given the old state and the new observation.

    A prior draw is corrected by the gain times its own error, which needs no factor of the posterior
    covariance and so also serves an observation without noise.
    """
    loadings, mean, covariance = _predicted(system, law)
    seen = as_exprs([~isnan(y) for y in system.y])
    drawn = substitute(system.observation.draw, system.x, law.draw)
    error = as_exprs([select(s, y - d, 0) for s, y, d in zip(seen, system.y, drawn, strict=True)])
    lower, pivots = ldl(masked_covariance(covariance, seen))
    weighted = solve_upper(lower.T, solve_lower(lower, error) / pivots)
    following = law.draw + matmul(matmul(law.covariance, loadings.T), weighted)
    return Move(system.x, following, gaussian_log_density(system.y - mean, covariance, seen))


def laplace(system: System, law: Law) -> Move:
    """A Gaussian fitted, by Newton's method, to the posterior of the normal noise that drives the step."""
    prior = bootstrap(system, law)
    noise = as_exprs([item for item in noise_symbols(law.draw) if item.value[0] == "normal"])
    if not len(noise):
        raise Unsupported("the state has no normal noise to guide")
    gradient = pullback(prior.log_weight, ONE, noise) - noise
    curvature = -jacobian(gradient, noise)
    identity = as_exprs(np.eye(len(noise)))
    mode = as_exprs(np.zeros(len(noise)))
    for _ in range(_NEWTON_STEPS):
        lower, pivots = ldl(substitute(curvature, noise, mode))
        step = solve_upper(lower.T, solve_lower(lower, substitute(gradient, noise, mode)) / pivots)
        usable = all_of([*(pivot > 0.2 for pivot in pivots), abs(total(step)) < math.inf])
        mode = as_exprs([select(usable, m + s, m) for m, s in zip(mode, step, strict=True)])
    keep = np.frompyfunc(lambda value, otherwise: select(usable, value, otherwise), 2, 1)
    lower, roots = keep(lower, identity), as_exprs([sqrt(pivot) for pivot in keep(pivots, 1)])

    defended = symbol("uniform", 10**6) < _DEFENCE
    guided = mode + solve_upper(lower.T, noise / roots)
    chosen = as_exprs([select(defended, a, b) for a, b in zip(noise, guided, strict=True)])
    standard = matmul(lower.T, chosen - mode) * roots
    log_ratio = total(map(log, roots)) + (dot(chosen, chosen) - dot(standard, standard)) / 2
    top = maximum(log_ratio, 0)
    log_mixture = top + log(_DEFENCE * exp(-top) + (1 - _DEFENCE) * exp(log_ratio - top))
    *following, log_weight = substitute([*prior.following, prior.log_weight], noise, chosen)
    return Move(system.x, as_exprs(following), log_weight - log_mixture)


def supplied(system: System) -> Move:
    """The model's own proposal, on rows where every series is present and time has passed."""
    assert system.proposal is not None
    prior, proposed = bootstrap(system, system.transition), system.proposal.draw
    correction = system.transition.log_density(proposed) - system.proposal.log_density(proposed)
    use = all_of([*(~isnan(y) for y in system.y), system.dt > 0])
    following = [select(use, a, b) for a, b in zip(proposed, prior.following, strict=True)]
    log_weight = select(use, _observed_at(system, proposed) + correction, prior.log_weight)
    return Move(system.x, as_exprs(following), log_weight)


def look_ahead(system: System) -> Expr:
    """An auxiliary filter's guess at the next log weight, from the old state alone."""
    law = system.transition
    if is_conjugate(system, law):
        return optimal(system, law).log_weight
    noise = noise_symbols(law.draw)
    typical = (
        law.mean if law.has_moments else substitute(law.draw, noise, [0.5 * (n.value[0] != "normal") for n in noise])
    )
    # A point guess is too sure of itself, so it is flattened. It must never rule a particle out.
    guess = _observed_at(system, typical) / 2
    return select(abs(guess) < math.inf, guess, 0)


def predictive_probabilities(system: System, law: Law) -> np.ndarray:
    """[series, 2]: estimates from one old particle of the chances of a value below, and of one at most, y."""
    if is_conjugate(system, law):
        _, mean, covariance = _predicted(system, law)
        chance = [
            normal_cdf((y - m) / sqrt(v)) for y, m, v in zip(system.y, mean, np.diagonal(covariance), strict=True)
        ]
        return as_exprs([chance, chance]).T
    return substitute(system.observation_bracket, system.x, law.draw)
