"""ArviZ's plots of one parameter, drawn on given axes."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from backends.codegen.kernel import compile_kernel
from backends.ir.errors import Unsupported
from backends.ir.expr import symbols
from backends.ir.graph import evaluate
from backends.ir.priors import prior_law
from zoo.data.axes import unknown
from zoo.reporting.parameters import element_labels
from zoo.reporting.plot import canvas
from zoo.spec.fields import is_prior
from zoo.spec.model import Model

_PRIOR_DRAWS, _TRACE_DRAWS = 200_000, 500


def _draws(fit: xr.DataTree, name: str, element: int) -> tuple[xr.Dataset, str]:
    """One element of a parameter, and its label."""
    if "posterior" not in getattr(fit, "children", ()):
        raise TypeError(f"expected the result of zoo.fit, not this {type(fit).__name__}")
    names = list(fit["posterior"].data_vars)
    if name not in names:
        raise ValueError(unknown("open parameter", name, names))
    values = fit["posterior"][name].transpose("chain", "draw", ...)
    flat = values.values.reshape(*values.shape[:2], -1)
    if not 0 <= element < flat.shape[2]:
        raise ValueError(f"{name} has elements 0 to {flat.shape[2] - 1}, not {element}")
    coords = {dim: np.arange(values.sizes[dim]) for dim in ("chain", "draw")}
    draws = xr.Dataset({"value": (list(coords), flat[..., element])}, coords)
    return draws, element_labels(values, ("chain", "draw"))[element]


def _collection(draws: xr.Dataset, ax: Axes, **aesthetics: Any) -> Any:
    import arviz as az

    parts = {
        "/": xr.Dataset({"figure": np.array(ax.figure, dtype=object)}),
        "plot": xr.Dataset({"value": np.array(ax, dtype=object)}),
    }
    return az.PlotCollection(draws, xr.DataTree.from_dict(parts), backend="matplotlib", **aesthetics)


def _prior_density(model: Model, name: str, element: int, at: np.ndarray) -> np.ndarray:
    """From the prior's formula, or from its draws where an element's marginal has none."""
    law = prior_law(model.parameters[name])
    try:
        points = np.broadcast_to(at, (len(law), len(at))).copy()
        points[np.arange(len(law)) != element] = np.nan
        formula = law.log_density(symbols("point", len(law)), missing=True)
        density = np.broadcast_to(np.exp(evaluate(formula, {"point": points})), at.shape)
        if not np.isnan(density).all():
            return np.nan_to_num(density, posinf=np.nan)
    except Unsupported:
        pass
    counts, edges = np.histogram(compile_kernel(law.draw[element])(count=_PRIOR_DRAWS), 40, (at[0], at[-1]))
    return np.interp(at, (edges[1:] + edges[:-1]) / 2, counts / (_PRIOR_DRAWS * np.diff(edges)))


def prior_posterior(model: Model, fit: xr.DataTree, name: str, *, element: int = 0, ax: Axes | None = None) -> Axes:
    """A parameter's posterior, with its median and 90% interval, and its prior over the same range."""
    import arviz as az

    draws, label = _draws(fit, name, element)
    if not is_prior(model.parameters.get(name)):
        raise ValueError(f"{name} has no prior in this model: pass the model that was fitted")
    ax, values = canvas.axes(ax, (4, 2.6)), draws["value"].values
    low, high = np.quantile(values, [0.001, 0.999])
    if low == high:
        canvas.named(ax.axvline(low, color=canvas.BLUE), "posterior")
    else:
        first, blue = len(ax.lines), {"color": canvas.BLUE}
        visuals = {"dist": blue, "face": blue | {"alpha": 0.2}, "credible_interval": blue}
        az.plot_dist(
            draws,
            plot_collection=_collection(draws, ax),
            kind="kde",
            point_estimate="median",
            ci_kind="eti",
            ci_prob=0.9,
            visuals=visuals | {"point_estimate": blue, "title": False, "point_estimate_text": False},
        )
        canvas.named(ax.lines[first], "posterior")
        least, most = prior_law(model.parameters[name]).support()[element]
        at = np.linspace(max(low - (high - low) / 2, least), min(high + (high - low) / 2, most), 202)[1:-1]
        top, prior = ax.get_ylim()[1], _prior_density(model, name, element, at)
        canvas.line(ax, at, prior, "prior", color=canvas.ORANGE, linestyle="--")
        ax.set(xlim=(at[0], at[-1]), ylim=(-0.05 * top, np.clip(1.05 * np.nanmax(prior), top, 1.4 * top)))
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    canvas.label(ax, x=label)
    canvas.legend(ax)
    return ax


def trace(fit: xr.DataTree, name: str, *, element: int = 0, ax: Axes | None = None) -> Axes:
    """A parameter's draws in each chain, thinned evenly if there are many."""
    import arviz as az

    draws, label = _draws(fit, name, element)
    draws = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // _TRACE_DRAWS)))
    ax, shades = canvas.axes(ax, (4, 2.6)), canvas.colours(draws.sizes["chain"])
    visuals = {"trace": {"linewidth": 0.5, "alpha": 0.8}, "title": False, "divergence": False}
    first = len(ax.lines)
    az.plot_trace(draws, plot_collection=_collection(draws, ax, aes={"overlay": ["chain"]}), visuals=visuals)
    for line, colour in zip(ax.lines[first:], shades, strict=True):
        line.set_color(colour)
    canvas.label(ax, x="draw", y=label)
    return ax
