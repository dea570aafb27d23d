"""The posterior of a model's open parameters."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import xarray as xr

from backends.ir.errors import Unsupported
from backends.ir.system import Slot
from backends.sampling import choice
from backends.sampling.diagnostics import SHORTEST, convergence, longest_stay
from zoo.data.axes import unknown
from zoo.inference.problem import Problem
from zoo.inference.results import time_coords, unpack
from zoo.inference.task import check_counts
from zoo.spec.model import Model

_HIGH_R_HAT, _FEW_EFFECTIVE = 1.01, 100


def fit(
    model: Model,
    data: Any,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    method: str = "auto",
    sampler: str = "auto",
    tune: int | None = None,
    thin: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Draws from the posterior of the open parameters, with the states integrated out, for ArviZ.

    `sampler` is auto, independence, nuts, metropolis, pseudo_marginal, correlated, particle_gibbs, smc2 or
    augmentation. `tune` limits the likelihood evaluations that adapt the proposal, and `thin` is the number
    of moves between draws; both are chosen if left out, and so is a particle engine's `particles=`.
    With `checkpoint`, a file is kept from which the same call resumes. Ctrl-C returns the draws so far.
    """
    check_counts(draws=draws, chains=chains, tune=tune, thin=thin)
    if sampler not in ("auto", *choice.SAMPLERS):
        raise ValueError(unknown("sampler", sampler, ["auto", *choice.SAMPLERS]))
    problem = Problem.of(model, data, method, options)
    # Particle Gibbs draws whole states, which other particle engines do not hold.
    served = problem.task.engine.stochastic and sampler != "particle_gibbs"
    if method == "auto" and sampler in choice.PARTICLE_SAMPLERS and not served:
        problem = problem.by("particle")
    problem.need_open_parameters("fit")
    problem.check_size(draws * chains * (thin or 1))
    plan = choice.Plan(int(draws), int(chains), tune, thin)
    with problem.running(seed, cores, progress, checkpoint, ("fit", sampler, plan)) as target:
        try:
            sampler, result = choice.sample(target, problem.resize, sampler, plan)
        except Unsupported as error:
            raise ValueError(f"sampler {sampler!r} does not apply, because {error}; try sampler='auto'") from None
        shape = result.points.shape[:2]
        thetas = target.thetas(result.points.reshape(-1, target.size)).reshape(*shape, -1)
        announced = [] if target.noisy else problem.troubles_at(target, thetas[0, -1])
    doubts = [*result.doubts, *_unconverged(problem, thetas, sampler)]
    if shape != (chains, draws):
        doubts.insert(0, f"sampling was interrupted, with {shape[1]} of {draws} draws in {shape[0]} of {chains} chains")
    place = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    stats: dict[str, Any] = {name: (("chain", "draw"), values) for name, values in result.stats.items()}
    stats["unconstrained_draw"] = (("chain", "draw", "unconstrained_parameter"), result.points)
    task = problem.task
    observed = unpack(task.model, [Slot("observed", task.system.observed_shape, 0)], task.table.to_numpy(copy=True), ())
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(
                attrs=problem.attrs(target.run.seed, doubts, announced) | {"sampler": sampler} | result.settings
            ),
            "posterior": xr.Dataset(problem.variables(thetas, ("chain", "draw")), place),
            "sample_stats": xr.Dataset(stats, place),
            "observed_data": xr.Dataset(observed, time_coords(task.table.index)),
        }
    )


def _unconverged(problem: Problem, thetas: np.ndarray, sampler: str) -> list[str]:
    draws = thetas.shape[1]
    if draws < SHORTEST:
        return [f"{draws} draws a chain are too few to check convergence; raise draws="]
    # A prior may hold part of a vector constant.
    moving = {
        k: slot.name
        for slot in problem.space.slots
        for k in range(slot.start, slot.span.stop)
        if not problem.space.theta[k].is_constant
    }
    values, names = thetas[..., list(moving)], list(moving.values())
    remedy = "raise draws= or " + ("particles=" if problem.task.engine.stochastic else "tune=")
    remedy += "" if sampler in ("nuts", "smc2", "augmentation") else " or thin="
    remedy += ", try another sampler, or fix parameters that the data cannot tell apart"
    stay, chain = longest_stay(values)
    if stay > max(50, draws / 10) or stay == draws:
        return [f"chain {chain} was stuck at one point for {stay} draws; {remedy}"]
    r_hat, size = convergence(values)
    if r_hat.max() > _HIGH_R_HAT:
        return [f"the chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}; {remedy}"]
    if size.min() < _FEW_EFFECTIVE:
        return [f"there are only {size.min():.0f} effective draws of {names[size.argmin()]}; {remedy}"]
    return []
