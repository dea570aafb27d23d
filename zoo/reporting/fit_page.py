"""The report of one model on its data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import zoo
from zoo.inference.posterior import open_priors
from zoo.inference.task import Task, prepare, resolve_seed
from zoo.reporting import diagnostics, fit_sections, recipe, sections
from zoo.reporting.diagnostics.calibration import transforms
from zoo.reporting.diagnostics.predictive import replicate
from zoo.reporting.notices import kept_warnings
from zoo.reporting.page import Block, Code, KeyFigure, Page, Table, Text
from zoo.reporting.parameters import filter_options, posterior_thetas
from zoo.reporting.words import listed, moment, number, percent, with_error
from zoo.spec import display
from zoo.spec.model import Model

#: Past this many rows the parameters are as good as known, and one pass at their mean stands for many.
_AVERAGED_ROWS = 20_000
#: The steps that all the smoothers may take together. A particle smoother's count several times.
_SMOOTHED_STEPS, _PARTICLE_COST = 15_000, 8
_REPLICATES, _REPLICATED_VALUES = 200, 50_000
_HEADLINE_PARAMETERS = 4


def fit_page(
    model: Model, data: Any, posterior: Any, method: str, seed: int | None, progress: bool, options: dict[str, Any]
) -> Page:
    if posterior is not None:
        _check_posterior(posterior)
        method = posterior.attrs.get("method", method) if method == "auto" else method
    seed, texts = resolve_seed(seed), list[str]()
    with kept_warnings(texts):
        task = prepare(model, data, method, **filter_options(options, zoo.fit))
        settings: dict[str, Any] = {"method": task.engine.name, "seed": seed} | options
        inferred = bool(open_priors(task))
        if posterior is not None and not inferred:
            raise ValueError("every parameter of the model is fixed, so it takes no posterior")
        fit = (
            zoo.fit(task.model, task.table, progress=progress, **settings)
            if inferred and posterior is None
            else posterior
        )
        kind = "Model check" if fit is None else "Model fit"
        page = Page(kind, f"{type(model).__name__} on {sections.subject(task.table)}", sections.extent(task.table))
        page.sections = {"Data": sections.data_section(task.table), "Model": _model_blocks(task)}
        _analyse(page, task, fit, filter_options(settings, zoo.fit) | {"seed": seed})
    earlier = [] if fit is None else (fit.attrs.get("warnings") or "").splitlines()
    page.warnings = list(dict.fromkeys([*earlier, *texts, *page.warnings]))
    page.sections["Reproduce"] = sections.reproduction(task.table, _code(model, posterior, settings))
    return page


def _check_posterior(posterior: Any) -> None:
    sampled = isinstance(posterior, xr.DataTree) and "posterior" in posterior.children
    if not sampled and not (isinstance(posterior, xr.Dataset) and "estimate" in posterior.coords.get("stat", ())):
        raise TypeError(f"posterior must be the result of zoo.fit or zoo.maximize, not this {type(posterior).__name__}")


def _model_blocks(task: Task) -> list[Block]:
    rows = [
        [name, "inferred" if law[0] == "~" else "fixed", law[2:]] for name, law in display.priors(task.model).items()
    ]
    blocks: list[Block] = [Text(summary)] if (summary := display.summary(task.model)) else []
    blocks.append(Code(display.equations(task.model)))
    return blocks + [Table(["Parameter", "Kind", "Prior or value"], rows, wordy=[1, 2])] * bool(rows)


def _analyse(page: Page, task: Task, fit: Any, settings: dict[str, Any]) -> None:
    sampled, model = isinstance(fit, xr.DataTree), task.model
    averaged = fit if sampled and len(task.table) <= _AVERAGED_ROWS else None
    at = task if fit is None or averaged else replace(task, model=zoo.fitted(model, fit))
    states, given = _states(at, settings | ({"posterior": averaged, "draws": _draws(task)} if averaged else {}))
    names = fit_sections.leading_quantities(states, [slot.name for slot in task.system.derived])
    _state_finding(page, states, names, task.table.index)
    if sampled:
        summary = fit_sections.posterior_summary(list(open_priors(task)), fit)
        page.sections["Parameters"] = fit_sections.posterior_blocks(model, fit, summary)
        page.findings.append(_parameter_finding(summary))
        given += f", averaged over {_draws(task)} draws of the parameters" if averaged else ", at the posterior mean"
    elif fit is not None:
        page.sections["Parameters"] = fit_sections.maximum_blocks(list(open_priors(task)), fit)
    if names and not fit_sections.is_level(states[names[0]]):
        blocks = fit_sections.state_blocks(states, names, given)
        page.sections["States"] = blocks + fit_sections.curve_blocks(states, task.table)
    page.sections["Diagnostics"] = _diagnose(page, at, averaged, settings["seed"], in_sample=fit is not None)
    engine = f"{task.engine.name}, {states.attrs['accuracy']}"
    if not averaged:
        error = states.attrs.get("log_likelihood_mcse")
        value = with_error(states.attrs["log_likelihood"], error or 0)
        page.key_figures.append(KeyFigure("Log-likelihood", value, "at the posterior mean; " * sampled + engine))
    else:
        page.key_figures.append(KeyFigure("Filter", task.engine.name, states.attrs["accuracy"]))
    if states.attrs["accuracy"] == "approximate":
        page.warnings.append(f"The {task.engine.name} method is approximate here, and the bands do not allow for that.")
    if sampled and _fitted_elsewhere(task, fit):
        page.warnings.append("The posterior was fitted to other data than is shown here.")


def _draws(task: Task) -> int:
    """Of the posterior, to average over. The longer the data, the dearer a draw and the less the draws differ."""
    cost = len(task.steps) * (_PARTICLE_COST if task.engine.stochastic else 1)
    return int(np.clip(_SMOOTHED_STEPS // cost, 10, 100))


def _fitted_elsewhere(task: Task, fit: xr.DataTree) -> bool:
    if "observed_data" not in fit.children or "observed" not in fit["observed_data"]:
        return False
    return not np.array_equal(np.ravel(fit["observed_data"]["observed"]), task.table.values.ravel(), equal_nan=True)


def _states(task: Task, settings: dict[str, Any]) -> tuple[xr.Dataset, str]:
    try:
        return zoo.smooth(task.model, task.table, **settings), "all the data"
    except ValueError:  # The engine has no smoother. Any other fault comes again from the filter.
        return zoo.filter(task.model, task.table, **settings), "the data up to each row"


def _state_finding(page: Page, states: xr.Dataset, names: list[str], index: pd.Index) -> None:
    name = next((name for name in names if states[name].ndim == 2), None)
    if name is None or not np.isfinite(states[name].isel(time=-1)).all():
        return
    table = states[name].transpose("time", "stat").to_pandas()
    last, path, rounding = table.iloc[-1], table["mean"], 1e-9 * abs(table["mean"].iloc[-1])
    error = last["sd"] if last["sd"] > rounding else None
    mean, low, high = (number(last[stat], error) for stat in ("mean", "q05", "q95"))
    interval = f"90% interval {low} to {high}" if error else ""
    aside = f" ({interval})" * bool(interval)
    if path.max() - path.min() <= rounding:
        page.findings.append(f"The model puts {name} at {mean} throughout{aside}.")
        page.key_figures.append(KeyFigure(name, mean, interval))
        return
    usual, least, most = (number(x, error or path.std() / 10) for x in (path.median(), path.min(), path.max()))
    lowest, highest = (_when(index[row], index) for row in (path.argmin(), path.argmax()))
    page.findings.append(
        f"The latest estimate of {name} is {mean}{aside}, against a median of {usual}. "
        f"It peaked at {most} {highest}, and was lowest at {least} {lowest}."
    )
    page.key_figures.append(KeyFigure(f"Latest {name}", mean, interval))


def _when(time: Any, index: pd.Index) -> str:
    if index.equals(pd.RangeIndex(len(index))):
        return f"in row {time:,}"
    if isinstance(time, pd.Timestamp):
        return f"at {time:%H:%M:%S}" if index[0].date() == index[-1].date() else f"on {moment(time)}"
    years = index.dtype.kind == "i" and str(index.name).lower() == "year"
    return f"in {time}" if years or isinstance(time, pd.Period) else f"at time {moment(time)}"


def _parameter_finding(summary: Any) -> str:
    parts = [
        f"{row.Index} at {number(row.mean, row.sd)} ± {number(row.sd, row.sd)}"
        for row in summary.head(_HEADLINE_PARAMETERS).itertuples()
    ]
    rest = f" {len(summary) - len(parts)} more are tabled below." * (len(summary) > len(parts))
    return f"The posterior has {listed(parts)} (mean ± standard deviation).{rest}"


def _diagnose(page: Page, task: Task, fit: Any, seed: int, *, in_sample: bool) -> list[Block]:
    blocks: list[Block] = []
    found: list[sections.Calibration] = []
    try:
        found = sections.calibrations(transforms(task, posterior_thetas(task, fit, min(_draws(task) // 2, 20)), seed))
        if not found:
            blocks.append(Text(f"Calibration is not tested on fewer than {sections.FEWEST_ROWS} rows."))
    except ValueError as error:
        blocks.append(Text(f"Calibration is not tested: {error}."))
    place = min(1, len(page.findings))
    page.findings.insert(place, sections.calibration_finding(found, "The model's"))
    if found:
        blocks += fit_sections.calibration_blocks(found, task.table.shape[1], in_sample)
        inside = np.mean([diagnostics.coverage(one.pit, [0.9])["coverage"] for one in found])
        passed = sum(p >= found[0].threshold for p in found[0].p_values)
        page.key_figures.append(KeyFigure("Forecast coverage", percent(inside), "of the 90% interval"))
        page.key_figures.append(
            KeyFigure(
                "Calibration tests",
                f"{passed} of {len(sections.TESTS)}",
                "passed by the worst series" if len(found) > 1 else "passed at the 1% level",
            )
        )
    rows = max(_REPLICATED_VALUES // task.table.shape[1], 1)
    head = replace(task, table=task.table.iloc[:rows], inputs=task.inputs[:rows])
    try:
        replicated = replicate(
            head, posterior_thetas(task, fit, _REPLICATES), _REPLICATES, seed, "posterior_predictive"
        )
    except ValueError as error:
        return [*blocks, Text(f"There is no predictive check: {error}.")]
    checked, missed = fit_sections.predictive_blocks(replicated, len(task.table))
    blocks += checked
    if missed:
        page.findings.insert(place + 1, f"Data simulated from it differ from the real data in {listed(missed)}.")
    tick = task.system.observation.spacing[0]
    priced = task.table.shape[1] == 1 and 0 < tick < 1 and head.table.count().item() >= sections.FEWEST_ROWS
    return blocks + (fit_sections.clustering_blocks(replicated, tick) if priced else [])


def _code(model: Model, posterior: Any, settings: dict[str, Any]) -> list[str]:
    lines, arguments = [f"model = {recipe.source(model)}"], recipe.keywords(settings)
    if posterior is not None:
        own = settings | {key: posterior.attrs[key] for key in ("method", "seed", "sampler") if key in posterior.attrs}
        sampled = isinstance(posterior, xr.DataTree)
        if sampled:
            own |= {"draws": posterior["posterior"].sizes["draw"], "chains": posterior["posterior"].sizes["chain"]}
        lines.append(f"fit = zoo.{'fit' if sampled else 'maximize'}(model, data, {', '.join(recipe.keywords(own))})")
        arguments.insert(0, "posterior=fit")
    return [*lines, f'zoo.report(model, data, "report.html", {", ".join(arguments)})']
