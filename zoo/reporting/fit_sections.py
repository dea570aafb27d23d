"""The sections of a fit's report that show its parameters, states and diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from zoo.reporting import diagnostics, plot, sections
from zoo.reporting.page import Block, Chart, Draw, Heading, Panels, Table
from zoo.reporting.parameters import element_labels
from zoo.reporting.plot.series import quantities
from zoo.reporting.words import counted, fixed, listed, moment, number, p_value, percent, quoted
from zoo.spec.model import Model

_MOST_PARAMETERS, _MOST_QUANTITIES, _MOST_COMPONENTS = 18, 4, 5


def _on_axes(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Draw:
    return lambda ax: function(*args, ax=ax, **kwargs)


def posterior_summary(names: list[str], fit: xr.DataTree) -> pd.DataFrame:
    """One row for each element of each open parameter."""
    import arviz as az

    rows = {}
    for name in names:
        draws = fit["posterior"][name].transpose("chain", "draw", ...).values
        for element, label in enumerate(element_labels(fit["posterior"].dataset[name], ("chain", "draw"))):
            own = draws.reshape(*draws.shape[:2], -1)[..., element]
            with np.errstate(all="ignore"):
                mixing = float(az.rhat(own)) if len(own) > 1 else np.nan, float(az.ess(own))
            rows[label] = (name, element, own.mean(), own.std(), *np.quantile(own, [0.05, 0.95]), *mixing)
    columns = ["name", "element", "mean", "sd", "q05", "q95", "r_hat", "ess"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def posterior_blocks(model: Model, fit: xr.DataTree, summary: pd.DataFrame) -> list[Block]:
    each: list[Any] = list(summary.itertuples())
    rows = [
        [
            row.Index,
            *(number(x, row.sd) for x in (row.mean, row.sd, row.q05, row.q95)),
            fixed(row.r_hat, 3),
            fixed(row.ess, 0),
        ]
        for row in each
    ]
    sizes, shown = fit["posterior"].sizes, each[:_MOST_PARAMETERS]
    first = f" The first {len(shown)} parameters are shown." * (len(shown) < len(each))
    return [
        Table(
            ["Parameter", "Mean", "SD", "5%", "95%", "R-hat", "Effective draws"],
            rows,
            f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}, by the "
            f"{fit.attrs.get('sampler', 'given')} sampler. R-hat above 1.01 means that the chains disagree.",
            flagged=[i for i, row in enumerate(each) if row.r_hat > 1.01],
        ),
        Panels(
            [_on_axes(plot.prior_posterior, model, fit, row.name, element=row.element) for row in shown],
            "Prior against posterior, with the median and 90% interval beneath. Where the two curves are alike, "
            f"the data said little.{first}",
        ),
        Panels(
            [_on_axes(plot.trace, fit, row.name, element=row.element) for row in shown],
            "The chains, one colour each. They should overlap, without drifts or flat stretches.",
        ),
    ]


def maximum_blocks(names: list[str], maximum: xr.Dataset) -> list[Block]:
    rows = []
    for name in names:
        estimates, errors = (maximum[name].sel(stat=stat).values for stat in ("estimate", "se"))
        labels = element_labels(maximum[name], ("stat",))
        for label, value, error in zip(labels, estimates.flat, errors.flat, strict=True):
            rows.append([label, number(value, error), number(error, error)])
    kind = "quasi-likelihood" if maximum.attrs.get("likelihood") == "quasi" else "likelihood"
    caption = f"Maximum {kind}. The states and diagnostics below take these values as known."
    return [Table(["Parameter", "Estimate", "Standard error"], rows, caption)]


def state_blocks(states: xr.Dataset, names: list[str], given: str) -> list[Block]:
    blocks: list[Block] = []
    for name in names[:_MOST_QUANTITIES]:
        values, some = states[name], ""
        extra = [dim for dim in values.dims if dim not in ("time", "stat")]
        if values.size > _MOST_COMPONENTS * states.sizes["time"] * states.sizes["stat"]:
            kept = sections.spread_out(values.sizes[extra[0]], _MOST_COMPONENTS)
            values, some = (
                values.isel({extra[0]: kept} | {dim: [0] for dim in extra[1:]}),
                " Some components are left out.",
            )
        caption = f"The mean and 90% band of {name}, given {given}.{some}"
        blocks.append(Chart(_on_axes(plot.states, values), caption))
    if left := names[_MOST_QUANTITIES:]:
        blocks[-1].caption += f" Not shown: {listed(left)}."  # type: ignore[union-attr]
    return blocks


def leading_quantities(states: xr.Dataset, derived: list[str]) -> list[str]:
    """Those that move, if any do. Derived ones come first, since a model names them to be read."""
    moving = [name for name in quantities(states) if not is_level(states[name])]
    return sorted(moving or quantities(states), key=lambda name: name not in derived)


def is_level(values: xr.DataArray) -> bool:
    mean = values.sel(stat="mean")
    return bool((mean.max("time") - mean.min("time") <= 1e-9 * abs(mean).max("time")).all())


def calibration_blocks(found: list[sections.Calibration], series: int, in_sample: bool) -> list[Block]:
    worst = found[0]
    about = f"For {quoted(worst.pit['series'].item())}, the worst-fitting series. " * (series > 1)
    caveat = " The parameters were fitted to these same rows, which flatters the tests a little." * in_sample
    intervals = diagnostics.coverage(worst.pit).to_dataframe()
    seen = [
        f"{int(worst.pit.count()):,} rows",
        *["20 lags"] * 2,
        f"{counted(int(worst.breaches['breaches']), 'breach')}, {fixed(worst.breaches['expected'])} expected",
    ]
    tests = [
        [name, what, cell, "fails" if p < worst.threshold else "passes"]
        for name, what, cell, p in zip(sections.TESTS, seen, worst.cells(), worst.p_values, strict=True)
    ]
    blocks: list[Block] = [
        Heading("Calibration of the one-step forecasts"),
        Panels(
            [_on_axes(plot.pit, worst.pit), _on_axes(plot.autocorrelation, diagnostics.autocorrelation(worst.pit))],
            f"{about}Where each row fell in its one-step forecast, and the memory left in the residuals. "
            "Under the true model 95% of the bars end in the grey bands.",
        ),
        Table(
            ["Test", "On", "p-value", "Result"],
            tests,
            "Neyman's smooth test, two Ljung-Box tests, and Christoffersen's test of the rate and independence of "
            f"breaches, which for returns is a backtest of 99% value at risk. "
            f"A test fails below {worst.threshold:.2g}.{caveat}",
            wordy=[1, 3],
            flagged=[i for i, row in enumerate(tests) if row[-1] == "fails"],
        ),
        Table(
            ["Forecast interval", "Rows inside", "Standard error"],
            [[percent(level, 0), percent(row["coverage"]), percent(row["se"])] for level, row in intervals.iterrows()],
            "Marked rows are more than three standard errors from their level.",
            flagged=list(np.flatnonzero(abs(intervals["coverage"] - intervals.index) > 3 * intervals["se"])),
        ),
    ]
    if len(found) > 1:
        shown = found[: sections.MOST_SERIES]
        rows = [[moment(one.pit["series"].item()), *one.cells()] for one in shown]
        flagged = [i for i, one in enumerate(shown) if one.failures]
        blocks.append(Table(["p-values", *sections.TESTS], rows, "By series, worst first.", flagged=flagged))
    return blocks


def predictive_blocks(replicated: xr.DataTree, rows: int) -> tuple[list[Block], list[str]]:
    """The blocks, and the statistics in which the data lie beyond every simulation."""
    check, about = diagnostics.predictive_check(replicated), ""
    if "series" in check.dims:
        check = check.isel(series=int(check["p_value"].fillna(1).min("statistic").values.argmin()))
        about = f" of {quoted(check['series'].item())}, the worst-fitting series,"
    sizes, table = replicated["posterior_predictive"].sizes, check.to_dataframe()
    cells = [
        [
            str(name).capitalize().replace("Sd", "SD").replace("Auto", "Auto\N{SOFT HYPHEN}"),
            *map(partial(number, error=(row["q95"] - row["q05"]) / 3), row[["observed", "q05", "q50", "q95"]]),
            p_value(row["p_value"]),
        ]
        for name, row in table.iterrows()
    ]
    first = f" in the first {sizes['time']:,} rows" * (sizes["time"] < rows)
    caption = (
        f"The {check.attrs['form']}{about}{first} beside {sizes['draw']} data sets simulated from "
        "the model. Marked rows lie outside the middle 95% of them."
    )
    flagged = np.flatnonzero(table["p_value"] < 0.05).tolist()
    header = ["Statistic", "Data", "5%", "Median", "95%", "p-value"]
    missed = [str(name).replace("sd", "spread") for name in table.index[table["p_value"] < sections.THRESHOLD]]
    return [Heading("The data against simulations"), Table(header, cells, caption, flagged=flagged)], missed


def curve_blocks(states: xr.Dataset, table: pd.DataFrame) -> list[Block]:
    """Where the model names a quantity by `maturity`, with one entry for each of the data's columns."""
    for name in quantities(states):
        if set(states[name].dims) == {"time", "maturity", "stat"} and states.sizes["maturity"] == table.shape[1] > 1:
            yields = table.set_axis(states["maturity"].values, axis=1)
            caption = f"The data as points, and the mean of {name} as lines, at four times."
            return [Chart(_on_axes(plot.yield_curves, yields, states[name]), caption)]
    return []


def clustering_blocks(replicated: xr.DataTree, tick: float) -> list[Block]:
    real, simulated = (np.asarray(replicated[group]["observed"]) for group in ("observed_data", "posterior_predictive"))
    # A price that stays within a few units shows its range, and no clustering, unless the period is short.
    period = None if np.nanmax(real) - np.nanmin(real) > 5 else int(np.clip(round(1 / tick), 2, 10))
    caption = "How often the price ends on each tick, in the data and in all the simulations together."
    return [
        Chart(_on_axes(plot.clustering, real, simulated[np.isfinite(simulated)], tick=tick, period=period), caption)
    ]
