"""One self-contained HTML file for a fit or a comparison."""

from __future__ import annotations

import os
from itertools import count
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from zoo.data.atomic import atomic_write
from zoo.data.axes import as_table
from zoo.reporting import svg
from zoo.reporting.comparison_page import comparison_page, observed_table
from zoo.reporting.fit_page import fit_page
from zoo.reporting.page import Page
from zoo.reporting.recipe import fingerprint
from zoo.reporting.words import sentence
from zoo.spec.model import Model


def report(
    model: Model | xr.Dataset,
    data: Any = None,
    path: str | os.PathLike[str] | None = None,
    posterior: xr.DataTree | xr.Dataset | None = None,
    *,
    title: str | None = None,
    method: str = "auto",
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Path:
    """Write a report that works offline, and return its path.

    `report(model, data, path)` first fits any open parameters, unless `posterior` is the result of `zoo.fit`
    or `zoo.maximize`. `report(comparison, path)` takes the result of `zoo.compare`, which holds its data.
    """
    if not isinstance(model, xr.Dataset):
        if isinstance(model, xr.DataTree):
            raise TypeError("a fit goes with its model: zoo.report(model, data, path, posterior=fit)")
        if data is None or path is None:
            raise TypeError("a model's report needs data and a path: zoo.report(model, data, 'report.html')")
    else:
        if path is None:
            data, path = None, data
        _check_comparison(model, data, path)
        if posterior is not None or method != "auto" or options:
            raise TypeError("a comparison is reported as it is: give methods and options to zoo.compare")
    # The file is opened first, so that a wrong path fails before a long fit.
    with atomic_write(path) as temporary:
        if isinstance(model, xr.Dataset):
            page = comparison_page(model)
        else:
            page = fit_page(model, data, posterior, method, seed, progress, options)
        if title is not None:
            page.title, page.subtitle = str(title), f"{page.title}: {page.subtitle}"
        page.warnings = [sentence(text) for text in page.warnings if text]
        temporary.write_text(_render(page), encoding="utf-8", errors="replace")
    return Path(path).expanduser()


def _check_comparison(comparison: xr.Dataset, data: Any, path: Any) -> None:
    if "running_log_bayes_factor" not in comparison or "model" not in comparison.dims:
        raise TypeError("report takes a model or the whole result of zoo.compare, and this Dataset is neither")
    if not isinstance(path, str | os.PathLike):
        raise TypeError("the report needs a path: zoo.report(comparison, 'report.html')")
    if data is not None and fingerprint(as_table(data)) != fingerprint(observed_table(comparison)):
        raise ValueError("the comparison was made on other data; it holds its own, so leave the data out")


def _render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("zoo.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    figures = count()
    environment.filters["svg"] = lambda draw, size: svg.render(draw, size, f"f{next(figures)}-")
    return environment.get_template("report.html").render(page=page)
