"""The parts that the reports of a fit and of a comparison share."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from zoo.data.saving import _versions
from zoo.reporting import diagnostics, plot, recipe
from zoo.reporting.diagnostics.risk import breach_tests
from zoo.reporting.page import Block, Chart, Code, Table, Text
from zoo.reporting.plot.series import series_name
from zoo.reporting.words import counted, moment, number, p_value, quoted

MOST_SERIES = 12
#: A test fails below this p-value, which is divided among the series.
THRESHOLD = 0.01
FEWEST_ROWS = 50
_DEPARTURES = {
    "location": ("the data run below the forecasts", "the data run above the forecasts"),
    "spread": ("the forecasts are too wide for most rows", "the forecasts are too narrow"),
    "skew": ("the data lean more to the left than forecast", "the data lean more to the right than forecast"),
    "tails": ("the data have thinner tails than forecast", "the data have heavier tails than forecast"),
}
TESTS = ("Uniform transforms", "No memory in residuals", "No memory in squares", "1% lower tail")


def spread_out(count: int, most: int) -> np.ndarray:
    """Up to `most` positions, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def subject(table: pd.DataFrame) -> str:
    return series_name(table) or ("one series" if table.shape[1] == 1 else f"{table.shape[1]} series")


def extent(table: pd.DataFrame) -> str:
    span = f", {moment(table.index[0])} to {moment(table.index[-1])}"
    return counted(len(table), "row") + span * (not table.index.equals(pd.RangeIndex(len(table))))


def data_section(table: pd.DataFrame) -> list[Block]:
    shown = table.iloc[:, spread_out(table.shape[1], MOST_SERIES)]
    rows = []
    for name, column in shown.items():
        figures = (column.mean(), column.std(), column.min(), column.max())
        label = moment(name) if table.shape[1] > 1 else series_name(table) or "observed"
        rows.append([label, f"{column.isna().sum():,}", *(number(x, figures[1] / 10) for x in figures)])
    part = f" {shown.shape[1]} of the {table.shape[1]} series are shown." * (shown.shape != table.shape)
    return [
        Chart(lambda ax: plot.data(shown, ax=ax), f"The data as given: {extent(table)}.{part}"),
        Table(["Series", "Missing", "Mean", "SD", "Min", "Max"], rows),
    ]


def reproduction(table: pd.DataFrame, lines: list[str]) -> list[Block]:
    code = "\n".join(lines)
    modules = {"pm.": "import pymc as pm", "pt.": "import pytensor.tensor as pt", "zoo.": "import zoo"}
    imports = [line for mark, line in modules.items() if mark in code]
    versions = ", ".join(f"{name} {version}" for name, version in json.loads(_versions()).items())
    return [
        Text(f"Run this on the same {counted(len(table), 'row')}, with any classes and inputs of your own defined."),
        Code("\n".join([*imports, "", code])),
        Table(["Record", "Value"], [["Data SHA-256", recipe.fingerprint(table)], ["Versions", versions]], wordy=[1]),
    ]


@dataclass
class Calibration:
    """The tests of one series' transforms. `faults` words each of `TESTS`, should it fail."""

    pit: xr.DataArray
    p_values: list[float]
    faults: list[str]
    breaches: xr.Dataset
    threshold: float

    @property
    def failures(self) -> list[str]:
        return [fault for fault, p in zip(self.faults, self.p_values, strict=True) if p < self.threshold]

    def cells(self) -> list[str]:
        return [p_value(p) for p in self.p_values]


def calibrations(pit: xr.DataArray) -> list[Calibration]:
    """Of each series that has enough rows to judge, the worst first."""
    each = [pit.isel(series=i) for i in range(pit.sizes["series"])] if "series" in pit.dims else [pit]
    judged = [one for one in each if one.count() >= FEWEST_ROWS]
    return sorted(
        map(partial(_calibration, threshold=THRESHOLD / len(each)), judged), key=lambda one: min(one.p_values)
    )


def _calibration(pit: xr.DataArray, threshold: float) -> Calibration:
    shape, memory = diagnostics.uniformity(pit), diagnostics.autocorrelation(pit)
    worst = shape.isel(departure=int(np.abs(shape["component"].values).argmax()))
    tail = breach_tests(pit.values[pit.notnull().values] < 0.01, 0.99)
    rate, runs, both = tail["p_value"].values
    often = "more" if tail["breaches"] > tail["expected"] else "less"
    faults = [
        _DEPARTURES[worst["departure"].item()][int(worst["component"] > 0)],
        "the errors are autocorrelated",
        "large errors come in clusters",
        f"the 1% lower bound is breached {often} often than it should be"
        if rate < runs
        else "breaches of the 1% lower bound come in runs",
    ]
    return Calibration(pit, [float(shape["p_value"]), *memory["p_value"].values, both], faults, tail, threshold)


def calibration_finding(found: list[Calibration], whose: str) -> str:
    if not found:
        return f"{whose} forecasts were not tested."
    failing = [one for one in found if one.failures]
    if not failing:
        return f"{whose} one-step forecasts pass all four tests of calibration."
    opening, faults = f"{whose} one-step forecasts are not well calibrated", "; ".join(failing[0].failures)
    if len(found) == 1:
        return f"{opening}: {faults}."
    worst = quoted(failing[0].pit["series"].item())
    return f"{opening} for {len(failing)} of {len(found)} series. For the worst, {worst}, {faults}."
