"""A Task whose open parameters are to be inferred: what `fit`, `maximize` and `evidence` share."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

import zoo
from backends.codegen.machine import usable_cores
from backends.engine.base import Engine, Want
from backends.ir.graph import serialise
from backends.ir.system import System
from backends.sampling.modes import Impossible
from backends.sampling.noisy import FIRST_PARTICLES, Resize
from backends.sampling.space import Space
from backends.sampling.target import Target
from zoo.inference.engines import choose, options_of
from zoo.inference.monitor import Monitor, read_checkpoint
from zoo.inference.posterior import open_priors
from zoo.inference.results import announce, dims_of, located, provenance
from zoo.inference.task import MOST_NUMBERS, Task, check_counts, key_for, parameter_vector, prepare, resolve_seed
from zoo.spec.fields import Param
from zoo.spec.model import Model
from zoo.warning import warn

_STEPPING = ("inputs", "substeps", "max_step")
#: The engines whose likelihood is that of another, simpler model.
_QUASI = ("moment", "extended", "unscented", "projection")


def parameter_bounds(model: Model) -> dict[str, Any]:
    found = {name: field.support for name, field in model._fields.items() if isinstance(field, Param)}
    for name, component in model._components():
        found |= {f"{name}_{key}": value for key, value in parameter_bounds(component).items()}
    return found


@lru_cache(maxsize=128)
def _space(system: System, priors: tuple[Any, ...], bounds: tuple[Any, ...], ridges: tuple[Any, ...]) -> Space:
    return Space(system, dict(priors), dict(bounds), ridges)


@lru_cache(maxsize=1)
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@dataclass(frozen=True)
class Problem:
    task: Task
    #: The engine's options, as the user gave them.
    options: dict[str, Any]

    @classmethod
    def of(cls, model: Model, data: Any, method: str, options: dict[str, Any]) -> Problem:
        own = {name: value for name, value in options.items() if name not in _STEPPING}
        task = prepare(model, data, method, **options)
        if task.table.isna().to_numpy().all():
            warn("every value of the data is missing, so it says nothing of the parameters")
        return cls(task, own)

    def by(self, method: str) -> Problem:
        """The same problem under another engine."""
        return replace(self, task=replace(self.task, engine=choose(self.task.system, method, self.options)))

    @cached_property
    def space(self) -> Space:
        bounds = tuple((name, bound and tuple(bound)) for name, bound in parameter_bounds(self.task.model).items())
        return _space(self.task.system, tuple(open_priors(self.task).items()), bounds, self.task.model._ridges)

    @property
    def quasi(self) -> bool:
        return self.task.engine.name in _QUASI and self.task.engine.accuracy == "approximate"

    @property
    def resize(self) -> Resize:
        name = self.task.engine.name
        if "particles" in self.options or "particles" not in options_of(name):
            return None

        def engine(particles: int) -> Engine:
            return choose(self.task.system, name, self.options | {"particles": particles})

        return engine

    def need_open_parameters(self, verb: str) -> None:
        if not self.space.size:
            raise ValueError(
                f"{type(self.task.model).__name__} has no open parameter to {verb}: leave one out, or give it a "
                "prior. At known parameters, use zoo.loglik or zoo.filter"
            )

    def check_size(self, points: int) -> None:
        if points * (self.space.size + len(self.space.theta) + 4) > MOST_NUMBERS:
            raise ValueError(f"{points:,} draws would hold more than {MOST_NUMBERS:,} numbers; ask for fewer")

    @contextmanager
    def running(self, seed: Any, cores: int | None, progress: bool, checkpoint: Any, request: Any) -> Iterator[Target]:
        """The posterior, within a run. `request` is whatever else a checkpoint must agree on."""
        check_counts(cores=cores)
        task, earlier, resize = self.task, read_checkpoint(checkpoint), self.resize
        seed = int(earlier["seed"]) if seed is None and earlier else resolve_seed(seed)
        run = Monitor(seed, min(cores or usable_cores(), 64), progress=progress)
        engine = resize(FIRST_PARTICLES) if resize else task.engine
        target = Target(self.space, parameter_vector(task.model, task.system), engine, task.steps, run)
        if checkpoint is not None:
            run.resume(checkpoint, earlier, self._identity(target, request))
        # The matrices are small, and threads in BLAS would make the last digits depend on the machine's cores.
        with run, np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
            try:
                yield target
            except Impossible as error:
                self._explain(target, error)

    def _identity(self, target: Target, request: Any) -> str:
        priors = serialise([target.space.log_prior, target.space.theta])
        options = sorted(self.options.items())
        words = repr((zoo.__version__, target.space.system.equations, priors, target.engine.name, options, request))
        return hashlib.sha256(words.encode() + target.fixed.tobytes() + target.steps.values.tobytes()).hexdigest()

    def _explain(self, target: Target, error: Impossible) -> None:
        theta = target.thetas(error.point[None])[0]
        at = ", ".join(
            f"{slot.name}={np.array2string(theta[slot.span].squeeze(), precision=3)}" for slot in self.space.slots
        )
        try:
            self.troubles_at(target, theta)
            cause = ""
        except ValueError as failure:
            cause = f" With {at}, {failure}."
        raise ValueError(f"{error} drawn from the priors.{cause} Check the data, its unit and the priors") from None

    def troubles_at(self, target: Target, theta: np.ndarray) -> list[str]:
        """Likelihoods are silent, so the engine gets one ordinary pass in which to warn."""
        # Only a summary shows where a Gaussian approximation has left the state's range.
        want = Want.SUMMARY if self.quasi else Want.NOTHING
        result = target.engine.advance(theta, None, target.steps, key_for(target.run.seed), want)[1]
        # Few particles are meant to collapse now and then; the noise that this causes is checked apart.
        troubles = [trouble for trouble in result.troubles if trouble.fatal or not target.noisy]
        return announce(located(troubles, target.steps), self.task.table.index)

    def variables(self, thetas: np.ndarray, first: tuple[str, ...], last: tuple[str, ...] = ()) -> dict[str, Any]:
        """Each open parameter, from `thetas[*first, flat position, *last]`."""
        found = {}
        for slot in self.space.slots:
            dims, coords = dims_of(self.task.model, slot)
            own = thetas[(*[slice(None)] * len(first), slot.span)]
            shape = (*own.shape[: len(first)], *slot.shape, *own.shape[len(first) + 1 :])
            found[slot.name] = xr.DataArray(own.reshape(shape), coords, [*first, *dims, *last])
        return found

    def attrs(self, seed: int, doubts: list[str], announced: list[str]) -> dict[str, Any]:
        """What every result records. It gives the warnings in `doubts`."""
        for doubt in doubts:
            warn(doubt)
        likelihood = {"likelihood": "quasi" if self.quasi else "full"}
        return provenance(self.task, seed) | likelihood | {"warnings": "\n".join([*announced, *doubts])}
