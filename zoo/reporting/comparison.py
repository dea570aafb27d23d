"""Ranking models by their evidence and by how well they forecast."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from backends.engine.base import STATS
from zoo.inference.posterior import open_priors
from zoo.inference.results import time_coords
from zoo.inference.task import Task, parameter_vector, prepare, resolve_seed
from zoo.reporting import recipe
from zoo.reporting.diagnostics.calibration import transforms
from zoo.reporting.diagnostics.cross_validation import error_of_sum, first_scored
from zoo.reporting.likeness import common_rows
from zoo.reporting.notices import kept_warnings
from zoo.reporting.parameters import element_labels, filter_options
from zoo.reporting.rows import like_data
from zoo.reporting.running import running_evidence, score_mcse
from zoo.reporting.scale import BEST, UNDECIDED, is_undecided, verdict
from zoo.spec import display
from zoo.spec.model import Model
from zoo.spec.trace import trace


def compare(
    models: Mapping[str, Model],
    data: Any,
    method: str | Mapping[str, str] = "auto",
    *,
    start: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """The models over `model`, best first, by `log_evidence` and by one-step-ahead predictive `score`.

    Bayes factors are against the best model, and `verdict` words them. `probability` takes the models to be
    equally likely beforehand. The score sums `log_predictive` from row `start` on; by default the first fifth
    of the rows only trains the models. A difference within two standard errors is "undecided".

    `options` are the filter's, and `draws`, `tune`, `cores`, `progress` and `checkpoint` as in `zoo.evidence`.
    Each of them, and `method`, may be a dict by model name. Models whose likelihoods are of different things
    are refused.
    """
    if not isinstance(models, Mapping) or not all(isinstance(name, str) for name in models):
        raise TypeError("models must be a dict by name, such as {'constant': ..., 'stochastic': ...}")
    if len(models) < 2:
        raise ValueError("compare needs at least two models; for one, use zoo.evidence")
    seed, texts, tasks, found = resolve_seed(seed), list[str](), {}, {}
    settings = {name: _settings_of(name, models, {"method": method} | options) for name in models}
    each_has_data = isinstance(data, Mapping) and data.keys() == models.keys()
    for name, model in models.items():
        with kept_warnings(texts, f"{name}: "), _blaming(name):
            own = data[name] if each_has_data else data
            tasks[name] = prepare(model, own, **filter_options(settings[name], running_evidence))
    rows = common_rows(tasks)
    first = first_scored(start, len(rows))
    rows[:first] = False
    if not rows.any():
        raise ValueError(f"no row from {first} on has an observation to score; lower start=")
    for name, task in tasks.items():
        with kept_warnings(texts, f"{name}: "), _blaming(name):
            found[name] = running_evidence(task.model, task.table, seed=seed, **settings[name])
    ranked = sorted(models, key=lambda name: -float(found[name]["log_evidence"]))
    found = {name: found[name] for name in ranked}
    result = _ranking(list(found.values()), rows, first) | _descriptions(tasks, found, seed, texts)
    result["code"] = ("model", [recipe.source(models[name]) for name in ranked])
    table = tasks[ranked[0]].table
    attrs: dict[str, Any] = {"seed": seed, "start": first, "scored_rows": int(rows.sum())}
    chosen = {option: value for option, value in options.items() if option not in recipe.INCIDENTAL}
    attrs["arguments"] = ", ".join(recipe.keywords({"method": method, "start": first, "seed": seed} | chosen))
    attrs |= {"warnings": "\n".join(texts)} if texts else {}
    coords = {"model": ranked} | time_coords(table.index)
    return xr.Dataset(result | {"observed": like_data(table, table.to_numpy())}, coords, attrs)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"model {name!r}: {error}",)
        raise


def _settings_of(name: str, models: Mapping[str, Model], options: Mapping[str, Any]) -> dict[str, Any]:
    own = {}
    for option, value in options.items():
        if option == "checkpoint" and value is not None and not isinstance(value, Mapping):
            raise TypeError("each model needs a checkpoint of its own: give a dict of paths by model name")
        if not isinstance(value, Mapping) or (option == "inputs" and not value.keys() <= models.keys()):
            own[option] = value
        elif stray := value.keys() - models.keys():
            raise ValueError(f"{option} names {min(map(repr, stray))}, which is not one of the models")
        elif name in value:
            own[option] = value[name]
    reading = [other for other, model in models.items() if "inputs" in own and trace(model).layout.inputs]
    if reading and name not in reading:
        del own["inputs"]
    return own


def _ranking(found: list[xr.Dataset], rows: np.ndarray, first: int) -> dict[str, Any]:
    total, mcse, terms = (np.array([one[name] for one in found]) for name in ("log_evidence", "mcse", "log_predictive"))
    if not np.isfinite(total[0]):
        raise ValueError("the data is impossible under every model")
    factor, factor_mcse = total - total[0], np.append(0, np.hypot(mcse[1:], mcse[0]))
    score = terms[:, rows].sum(axis=1)
    top = int(score.argmax())
    noise = np.array([score_mcse(one, first) for one in found])
    error = np.hypot([error_of_sum(own[rows] - terms[top, rows]) for own in terms], np.hypot(noise, noise[top]))
    error[top] = 0
    worse = [UNDECIDED if is_undecided(*pair) else "worse" for pair in zip(score - score[top], error, strict=True)]
    worse[top] = BEST
    columns = {
        "log_evidence": total,
        "mcse": mcse,
        "log_bayes_factor": factor,
        "log_bayes_factor_mcse": factor_mcse,
        "bayes_factor": np.exp(factor),
        "verdict": [BEST, *map(verdict, factor[1:], factor_mcse[1:])],
        "probability": softmax(total),
        "score": score,
        "score_se": np.hypot([error_of_sum(own[rows]) for own in terms], noise),
        "score_difference": score - score[top],
        "score_difference_se": error,
        "score_verdict": worse,
    }
    over_time = {"log_predictive": terms, "running_log_bayes_factor": np.cumsum(terms - terms[0], axis=1)}
    return {name: ("model", values) for name, values in columns.items()} | {
        name: (("model", "time"), values) for name, values in over_time.items()
    }


def _descriptions(tasks: dict[str, Task], found: dict[str, xr.Dataset], seed: int, warned: list[str]) -> dict[str, Any]:
    """What a report shows of each model, in the order of `found`, so that a comparison needs nothing else."""
    models = [tasks[name].model for name in found]
    texts = {
        "method": [one.attrs["method"] for one in found.values()],
        "accuracy": [one.attrs["accuracy"] for one in found.values()],
        "summary": [display.summary(model) for model in models],
        "equations": [display.equations(model) for model in models],
        "priors": ["\n".join(map(" ".join, display.priors(model).items())) for model in models],
    }
    estimates, pits = [], []
    for name, one in found.items():
        task = tasks[name]
        theta, final = parameter_vector(task.model, task.system), dict[str, np.ndarray]()
        for slot in task.system.params:
            if slot.name in open_priors(task):
                values = one[slot.name].sel(stat=list(STATS)).transpose(..., "stat").values
                labels = element_labels(one[slot.name], ("stat",))
                final |= dict(zip(labels, values.reshape(slot.size, -1), strict=True))
                theta[slot.span] = values[..., STATS.index("mean")].ravel()
        estimates.append(final)
        pits.append(np.full(task.table.shape, np.nan))
        # Not every engine has them, and the ranking does not need them.
        with kept_warnings(warned, f"{name}: "), suppress(ValueError):
            pits[-1] = transforms(task, theta[None], seed).values.reshape(task.table.shape)
    labels = list(dict.fromkeys(label for final in estimates for label in final))
    table = [[final.get(label, np.full(len(STATS), np.nan)) for label in labels] for final in estimates]
    coords = {"parameter": np.array(labels, dtype=str), "stat": list(STATS)}
    return {name: ("model", values) for name, values in texts.items()} | {
        "estimate": xr.DataArray(np.reshape(table, (len(tasks), len(labels), len(STATS))), coords, ["model", *coords]),
        "pit": like_data(tasks[next(iter(found))].table, np.array(pits), ["model"]),
    }
