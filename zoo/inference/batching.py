"""One verb over many series or models."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import track

import zoo
from zoo.data import saving
from zoo.data.axes import unknown
from zoo.inference.identity import digest
from zoo.inference.workers import run_on_cluster, run_on_processes
from zoo.spec.model import Model
from zoo.spec.trace import trace
from zoo.warning import warn

_VERBS = ("loglik", "filter", "smooth", "forecast", "fit", "maximize", "evidence")


class Batch(dict[Hashable, Any]):
    """The results by name, in the order given. `failures` holds the message of each job that has none."""

    failures: dict[Hashable, str]

    def __repr__(self) -> str:
        lines = [f"Batch of {len(self)} results and {len(self.failures)} failures"]
        return "\n".join([*lines, *(f"  {name}: {message}" for name, message in self.failures.items())])


@dataclass(frozen=True)
class _Job:
    verb: str
    model: Model
    data: Any
    options: dict[str, Any]

    def __call__(self) -> tuple[Any, list[str]]:
        """The result, or the error as an exception that is sure to unpickle; and the warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", zoo.ReliabilityWarning)
            try:
                result = getattr(zoo, self.verb)(self.model, self.data, **self.options)
            except Exception as error:
                result = RuntimeError(f"{type(error).__name__}: {error}")
        return result, [str(each.message) for each in caught if each.category is zoo.ReliabilityWarning]

    def file_in(self, store: Path) -> Path:
        return store / f"{self.verb}-{digest(self.model, self.data, self.options)}.nc"


def _jobs(verb: str, models: Any, data: Any, options: dict[str, Any]) -> Iterator[tuple[Hashable, _Job]]:
    many_models = isinstance(models, Mapping)
    named = dict(models) if many_models else {None: models}
    series = [trace(model).layout.series for model in named.values()]
    if isinstance(data, pd.DataFrame) and data.shape[1] > 1 and set(series) == {1}:
        if not data.columns.is_unique:
            raise ValueError("the columns name the results, so they must differ")
        data = dict(data.items())
    many_series = isinstance(data, Mapping) and not isinstance(data, xr.Dataset)
    if not (many_models or many_series):
        raise TypeError("batch needs a dict of models by name, or a dict or DataFrame of series")
    for model_name, model in named.items():
        for data_name, values in data.items() if many_series else [(None, data)]:
            name = (model_name, data_name) if many_models and many_series else model_name if many_models else data_name
            yield name, _Job(verb, model, values, options)


def _stored(path: Path) -> tuple[Any, list[str]] | None:
    try:
        result = saving.load(path)
    except (OSError, ValueError):
        return None
    return float(result) if isinstance(result, xr.DataArray) else result, result.attrs.get("warnings", "").splitlines()


def _keep(result: Any, texts: list[str], path: Path) -> None:
    if isinstance(result, float):
        result = xr.DataArray(result, name="log_likelihood", attrs={"warnings": "\n".join(texts)})
    saving.save(result, path)


def batch(
    verb: str | Callable[..., Any],
    models: Model | Mapping[Hashable, Model],
    data: Any,
    *,
    workers: int | None = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Batch:
    """Run a verb, such as `zoo.filter`, on each model and series. Each result equals that of the plain call.

    `models` is one model or a dict. `data` is one series, a dict of them, or a DataFrame whose columns are
    taken one by one by models of a single series. Results are named by whichever there are many of, or by
    (model, series). Jobs run on `workers` local processes, or on the Dask cluster of `client`, which may be
    an address. With `store`, a folder, each result is saved as it arrives, and a rerun skips it.
    """
    verb = verb if isinstance(verb, str) else getattr(verb, "__name__", repr(verb))
    if verb not in _VERBS:
        raise ValueError(unknown("verb", verb, _VERBS))
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}")
    jobs = dict(_jobs(verb, models, data, options | ({"progress": False} if verb in ("fit", "evidence") else {})))
    files: dict[Hashable, Path] = {}
    if store is not None:
        Path(store).mkdir(parents=True, exist_ok=True)
        files = {name: job.file_in(Path(store)) for name, job in jobs.items()}
    outcomes = {name: found for name, path in files.items() if (found := _stored(path))}
    waiting: dict[Hashable, Callable[[], Any]] = {name: job for name, job in jobs.items() if name not in outcomes}
    finished = run_on_processes(waiting, workers) if client is None else run_on_cluster(waiting, client)
    console = Console(stderr=True)
    quiet = not (progress and (console.is_terminal or console.is_jupyter))
    for name, outcome in track(finished, verb, len(waiting), console=console, transient=True, disable=quiet):
        outcomes[name] = (outcome, []) if isinstance(outcome, BaseException) else outcome
        if name in files and not isinstance(outcomes[name][0], BaseException):
            _keep(*outcomes[name], files[name])

    results = Batch()
    results.failures = {}
    for name in jobs:
        result, texts = outcomes[name]
        for text in texts:
            warn(f"{name}: {text}")
        if isinstance(result, BaseException):
            results.failures[name] = str(result)
            warn(f"{name} failed, and is listed in .failures: {result}")
        else:
            results[name] = result
    return results
